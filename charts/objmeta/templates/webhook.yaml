{{- if include "objmeta.webhookPort" . }}
{{- $name := printf "%s-webhook" (include "objmeta.fullname" .) }}
{{- $service := .Values.webhook.service | default dict }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "objmeta.labels" . | nindent 4 }}
  annotations: {{ $service.annotations | default dict | toJson }}
spec:
  type: {{ $service.type | default "ClusterIP" }}
  selector:
    {{- include "objmeta.selectorLabels" . | nindent 4 }}
  ports:
    - name: webhook
      port: {{ include "objmeta.webhookPort" . }}
      targetPort: webhook
{{- $ingress := .Values.webhook.ingress | default dict }}
{{- if $ingress.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "objmeta.labels" . | nindent 4 }}
  annotations: {{ $ingress.annotations | default dict | toJson }}
spec:
  {{- with $ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $ingress.tlsSecretName }}
  tls:
    - hosts: [{{ quote $ingress.host }}]
      secretName: {{ quote . }}
  {{- end }}
  rules:
    - host: {{ required "webhook.ingress.host is needed for an Ingress" $ingress.host | quote }}
      http:
        paths:
          - path: /hooks
            pathType: Prefix
            backend:
              service:
                name: {{ $name }}
                port: {name: webhook}
{{- end }}
{{- end }}
