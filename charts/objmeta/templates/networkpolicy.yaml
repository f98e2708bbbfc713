{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "objmeta.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "objmeta.selectorLabels" . | nindent 6 }}
  policyTypes:
    - Ingress
    {{- if .Values.networkPolicy.egress }}
    - Egress
    {{- end }}
  ingress:
    - ports:
        - port: http
      {{- with .Values.networkPolicy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- $replicas := dict "podSelector" (dict "matchLabels" (include "objmeta.selectorLabels" . | fromYaml)) }}
    {{- if include "objmeta.webhookPort" . }}
    - ports:
        - port: webhook
      {{- with .Values.networkPolicy.webhookFrom }}
      from:
        {{- append . $replicas | toYaml | nindent 8 }}
      {{- end }}
    {{- end }}
  {{- with .Values.networkPolicy.egress }}
  egress:
    {{- toYaml . | nindent 4 }}
    {{- if include "objmeta.webhookPort" $ }}
    # A standby hands its notifications to the leader.
    - to: [{{ toJson $replicas }}]
      ports:
        - port: webhook
    {{- end }}
  {{- end }}
{{- end }}
