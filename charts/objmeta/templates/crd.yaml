{{- /* A template, since Helm never upgrades what is in a chart's crds folder. */}}
{{- if .Values.crds.install }}
{{- $crd := .Files.Get "files/objectmetadatapolicies.yaml" | fromYaml }}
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
spec:
  {{- toYaml $crd.spec | nindent 2 }}
{{- end }}
