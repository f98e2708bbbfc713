apiVersion: v1
kind: Service
metadata:
  name: {{ include "objmeta.metricsService" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "objmeta.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "objmeta.selectorLabels" . | nindent 4 }}
  ports:
    - name: metrics
      port: {{ int .Values.port }}
      targetPort: http
