{{- if and .Values.rbac.create .Values.rbac.aggregate }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "objmeta.fullname" . }}-view
  labels:
    {{- include "objmeta.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [objmeta.dev]
    resources: [objectmetadatapolicies, objectmetadatapolicies/status]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "objmeta.fullname" . }}-edit
  labels:
    {{- include "objmeta.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [objmeta.dev]
    resources: [objectmetadatapolicies]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
{{- end }}
