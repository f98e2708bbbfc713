{{- if .Values.rbac.create }}
{{- /* One Role for each watched namespace, or one ClusterRole, which is in none. */}}
{{- range $namespace := .Values.watchNamespaces | default (list "") }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ include "objmeta.fullname" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "objmeta.labels" $ | nindent 4 }}
rules:
  - apiGroups: [objmeta.dev]
    resources: [objectmetadatapolicies]
    verbs: [get, list, watch]
  - apiGroups: [objmeta.dev]
    resources: [objectmetadatapolicies/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  {{- if $.Values.jobs.enabled }}
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [create, get, deletecollection]
  # A shard's report is its pod's termination message, and an annotation hands it to the next pod.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ include "objmeta.fullname" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "objmeta.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ include "objmeta.fullname" $ }}
subjects:
  - kind: ServiceAccount
    name: {{ include "objmeta.serviceAccount" $ }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
{{- end }}
