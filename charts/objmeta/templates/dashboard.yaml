{{- if (.Values.dashboard).enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "objmeta.fullname" . }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- $forSidecar := .Values.dashboard.labels | default (dict "grafana_dashboard" "1") }}
    {{- merge (include "objmeta.labels" . | fromYaml) $forSidecar | toYaml | nindent 4 }}
data:
  objmeta.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
