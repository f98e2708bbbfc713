{{- define "objmeta.fullname" -}}
{{- $byRelease := ternary .Release.Name (printf "%s-objmeta" .Release.Name) (contains "objmeta" .Release.Name) -}}
{{- .Values.fullnameOverride | default $byRelease | trunc 55 | trimSuffix "-" -}}
{{- end -}}

{{- define "objmeta.metricsService" -}}
{{ include "objmeta.fullname" . }}-metrics
{{- end -}}

{{- define "objmeta.serviceAccount" -}}
{{- if .Values.serviceAccount.create -}}
{{ .Values.serviceAccount.name | default (include "objmeta.fullname" .) }}
{{- else -}}
{{ required "serviceAccount.name is needed when serviceAccount.create is false" .Values.serviceAccount.name }}
{{- end -}}
{{- end -}}

{{- define "objmeta.selectorLabels" -}}
app.kubernetes.io/name: objmeta
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "objmeta.labels" -}}
{{ merge (include "objmeta.ownLabels" . | fromYaml) (.Values.commonLabels | default dict) | toYaml }}
{{- end -}}

{{- define "objmeta.ownLabels" -}}
{{ include "objmeta.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" | trunc 63 | quote }}
{{- end -}}

{{/* The metadata of a resource that is named after the release, in its namespace. */}}
{{- define "objmeta.metadata" -}}
name: {{ include "objmeta.fullname" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "objmeta.labels" . | nindent 2 }}
{{- end -}}

{{/* Empty without a webhook. An upgrade with --reuse-values lacks the newer values' defaults. */}}
{{- define "objmeta.webhookPort" -}}
{{- if (.Values.webhook).enabled -}}
{{- $port := int (.Values.webhook.port | default 9292) -}}
{{- if eq $port (int .Values.port) }}{{ fail "webhook.port must differ from port" }}{{ end -}}
{{ $port }}
{{- end -}}
{{- end -}}
