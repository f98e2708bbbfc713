{{- if .Values.prometheusRule.enabled }}
{{- $job := printf "job=%q" (include "objmeta.metricsService" .) }}
{{- $policy := "{{ $labels.namespace }}/{{ $labels.policy }}" }}
{{- $describe := "kubectl describe omp {{ $labels.policy }} -n {{ $labels.namespace }}" }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "objmeta.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "objmeta.labels" . | fromYaml) .Values.prometheusRule.labels | toYaml | nindent 4 }}
spec:
  groups:
    - name: objmeta
      rules:
        - alert: ObjmetaNoLeader
          expr: absent(objmeta_leader{ {{- $job -}} } == 1)
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: No replica of objmeta is working, so no policy is enforced.
            description: See kubectl logs deployment/{{ include "objmeta.fullname" . }} -n {{ .Release.Namespace }}
        - alert: ObjmetaPolicyNotReady
          expr: max by (namespace, policy) (objmeta_ready{ {{- $job -}} }) == 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: The policy {{ $policy }} is failing.
            description: See {{ $describe }}
        - alert: ObjmetaObjectsOutOfSync
          expr: sum by (namespace, policy) (objmeta_objects{ {{- $job }}, outcome=~"drifted|skipped"}) > 0
          for: 6h
          labels: {severity: info}
          annotations:
            summary: The policy {{ $policy }} leaves objects drifted or skipped.
            description: See {{ $describe }}
        - alert: ObjmetaEdgeStale
          expr: max by (namespace, policy) (objmeta_cdn_stale_urls{ {{- $job -}} }) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: A CDN of the policy {{ $policy }} serves old headers, or cannot be purged.
            description: See the condition Served in {{ $describe }}
        - alert: ObjmetaNamespaceUnreadable
          expr: max by (watched) (objmeta_namespace_readable{ {{- $job -}} }) == 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: The namespace {{ "{{ $labels.watched }}" }} is gone or forbidden, so its policies are not enforced.
            description: Take it out of watchNamespaces, or make it again and run helm upgrade for its Role.
        - alert: ObjmetaPassNeverEnds
          expr: >-
            max by (namespace, policy) (time() - (objmeta_pass_start_timestamp_seconds{ {{- $job -}} } > 0))
            > max by (namespace, policy) (objmeta_interval_seconds{ {{- $job }}, field="fullScanInterval"})
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: A pass of the policy {{ $policy }} has run for longer than its fullScanInterval.
            description: See {{ $describe }}
        - alert: ObjmetaLastSuccessOld
          expr: >-
            time() - max by (namespace, policy) (objmeta_last_success_timestamp_seconds{ {{- $job -}} })
            > sum by (namespace, policy) (max by (namespace, policy, field) (objmeta_interval_seconds{ {{- $job -}} }))
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: No pass of the policy {{ $policy }} has succeeded for its interval and fullScanInterval together.
            description: See {{ $describe }}
{{- end }}
