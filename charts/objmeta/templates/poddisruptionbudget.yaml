{{- if .Values.podDisruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "objmeta.metadata" . | nindent 2 }}
spec:
  # Unlike minAvailable, this never blocks the draining of a node when there is one replica.
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "objmeta.selectorLabels" . | nindent 6 }}
{{- end }}
