{{- /* A template, since Helm never upgrades what is in a chart's crds folder. */}}
{{- if .Values.crds.install }}
{{- $crd := .Files.Get "files/objectmetadatapolicies.yaml" | fromYaml }}
{{- $digest := toJson $crd.spec | sha256sum }}
{{- /* An uninstalled release leaves its CRD, which Helm lets no other adopt unasked. If it is
the same as ours, it serves as it is. */}}
{{- $found := lookup $crd.apiVersion $crd.kind "" $crd.metadata.name | dig "metadata" "annotations" dict }}
{{- $owner := list (get $found "meta.helm.sh/release-namespace") (get $found "meta.helm.sh/release-name") }}
{{- $isOurs := deepEqual $owner (list .Release.Namespace .Release.Name) }}
{{- if or $isOurs (ne (get $found "objmeta.dev/digest") $digest) }}
apiVersion: {{ $crd.apiVersion }}
kind: {{ $crd.kind }}
metadata:
  name: {{ $crd.metadata.name }}
  labels:
    {{- include "objmeta.labels" . | nindent 4 }}
  annotations:
    # Deleting the CRD would delete every policy.
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    objmeta.dev/digest: {{ quote $digest }}
spec:
  {{- toYaml $crd.spec | nindent 2 }}
{{- end }}
{{- end }}
