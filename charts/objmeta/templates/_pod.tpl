{{/* What the operator's pods and the pods of its Jobs have in common. */}}

{{- define "objmeta.podSettings" -}}
enableServiceLinks: false
securityContext: {{ toJson .Values.podSecurityContext }}
{{- range $name := list "imagePullSecrets" "nodeSelector" "tolerations" "priorityClassName" }}
{{- with get $.Values $name }}
{{ $name }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- with .Values.extraVolumes }}
volumes: {{ toJson . }}
{{- end }}
{{- end -}}

{{- define "objmeta.containerSettings" -}}
{{- $image := .Values.image -}}
{{- if $image.digest -}}
image: "{{ $image.repository }}@{{ $image.digest }}"
{{- else -}}
image: "{{ $image.repository }}:{{ $image.tag | default .Chart.AppVersion }}"
{{- end }}
imagePullPolicy: {{ $image.pullPolicy }}
securityContext: {{ toJson .Values.securityContext }}
{{- with .Values.extraVolumeMounts }}
volumeMounts: {{ toJson . }}
{{- end }}
{{- end -}}

{{- define "objmeta.networkEnv" -}}
{{- $variables := dict
  "HTTPS_PROXY" .Values.proxy.https
  "HTTP_PROXY" .Values.proxy.http
  "NO_PROXY" .Values.proxy.noProxy
  "OBJMETA_TRUSTED_CA" .Values.trustedCA
  "OBJMETA_ALLOWED_ENDPOINTS" (join " " .Values.allowedEndpoints)
-}}
{{- range $name, $value := $variables }}
{{- if $value }}
- name: {{ $name }}
  value: {{ include "objmeta.envValue" $value }}
{{- end }}
{{- end }}
{{- end -}}

{{/* The kubelet expands $(NAME) in a value, and turns $$ into $. */}}
{{- define "objmeta.envValue" -}}
{{ replace "$" "$$" . | toJson }}
{{- end -}}

{{/* The operator adds the command, the policy and references to its Secret. */}}
{{- define "objmeta.jobPod" -}}
{{ include "objmeta.podSettings" . }}
containers:
  - name: shard
    {{- include "objmeta.containerSettings" . | nindent 4 }}
    resources: {{ toJson .Values.jobs.resources }}
    env:
      - {name: OBJMETA_LOG_FORMAT, value: {{ .Values.logFormat }}}
      - {name: OBJMETA_LOG_LEVEL, value: {{ .Values.logLevel | default "info" }}}
    {{- with include "objmeta.networkEnv" . | trim }}
      {{- . | nindent 6 }}
    {{- end }}
{{- end -}}

{{- define "objmeta.jobPodMetadata" -}}
labels: {{ merge dict (.Values.jobs.podLabels | default dict) (.Values.commonLabels | default dict) | toJson }}
annotations: {{ .Values.jobs.podAnnotations | default dict | toJson }}
{{- end -}}
