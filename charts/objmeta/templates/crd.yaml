{{- /* A template, since Helm never upgrades what is in a chart's crds folder. */}}
{{- if .Values.crds.install }}
{{- include "objmeta.kept" (dict "root" . "resource" (.Files.Get "files/objectmetadatapolicies.yaml" | fromYaml)) }}
{{- end }}
