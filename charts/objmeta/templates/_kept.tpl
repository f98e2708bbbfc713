{{/* A resource of the whole cluster that outlives the release. Deleting the CRD would delete
every policy, and the guard has to be there while the release goes back. */}}
{{- define "objmeta.kept" -}}
{{- $resource := .resource }}
{{- $digest := toJson $resource.spec | sha256sum }}
{{- /* Helm lets no other release adopt it unasked. If it is the same as ours, it serves as it is. */}}
{{- $found := lookup $resource.apiVersion $resource.kind "" $resource.metadata.name | dig "metadata" "annotations" dict }}
{{- $owner := list (get $found "meta.helm.sh/release-namespace") (get $found "meta.helm.sh/release-name") }}
{{- $isOurs := deepEqual $owner (list .root.Release.Namespace .root.Release.Name) }}
{{- if or $isOurs (ne (get $found "objmeta.dev/digest") $digest) }}
---
apiVersion: {{ $resource.apiVersion }}
kind: {{ $resource.kind }}
metadata:
  name: {{ $resource.metadata.name }}
  labels:
    {{- include "objmeta.labels" .root | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    objmeta.dev/digest: {{ quote $digest }}
spec:
  {{- toYaml $resource.spec | nindent 2 }}
{{- end }}
{{- end -}}

{{/* An upgrade with --reuse-values has no crds.guard. */}}
{{- define "objmeta.hasGuard" -}}
{{- $isServed := .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/ValidatingAdmissionPolicy" }}
{{- if and .Values.crds.install (dig "guard" true .Values.crds) $isServed }}true{{ end }}
{{- end -}}
