{{- /* A template, since Helm never upgrades what is in a chart's crds folder. */}}
{{- if .Values.crds.install }}
{{- $crd := .Files.Get "files/objectmetadatapolicies.yaml" | fromYaml }}
{{- /* Kubernetes 1.29 cannot tell what a sum costs, and so refuses it. The operator checks those too. */}}
{{- if semverCompare "<1.30.0-0" .Capabilities.KubeVersion.Version }}
{{- $spec := (first $crd.spec.versions).schema.openAPIV3Schema.properties.spec }}
{{- $checks := list }}
{{- range get $spec "x-kubernetes-validations" }}
{{- if not (contains ".sum()" .rule) }}{{ $checks = append $checks . }}{{ end }}
{{- end }}
{{- $_ := set $spec "x-kubernetes-validations" $checks }}
{{- end }}
{{- include "objmeta.kept" (dict "root" . "resource" $crd) }}
{{- end }}
