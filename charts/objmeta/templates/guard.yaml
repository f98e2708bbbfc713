{{- /* Refuses a rollback that would drop a field which policies use. See docs/upgrading.md. */}}
{{- if include "objmeta.hasGuard" . }}
{{- range $item := (.Files.Get "files/guard.yaml" | fromYaml).items }}
{{- include "objmeta.kept" (dict "root" $ "resource" $item) }}
{{- end }}
{{- end }}
