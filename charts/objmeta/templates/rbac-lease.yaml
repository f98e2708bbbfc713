{{- if .Values.rbac.create }}
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "objmeta.fullname" . }}-lease
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "objmeta.labels" . | nindent 4 }}
rules:
  # RBAC cannot tie `create` to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "objmeta.fullname" . }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "objmeta.fullname" . }}-lease
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "objmeta.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "objmeta.fullname" . }}-lease
subjects:
  - kind: ServiceAccount
    name: {{ include "objmeta.serviceAccount" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
