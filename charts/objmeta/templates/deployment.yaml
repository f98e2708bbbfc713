apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "objmeta.metadata" . | nindent 2 }}
spec:
  replicas: {{ int .Values.replicaCount }}
  selector:
    matchLabels:
      {{- include "objmeta.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "objmeta.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- $crd := .Files.Get "files/objectmetadatapolicies.yaml" | fromYaml }}
        {{- merge $crd.metadata.annotations .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ include "objmeta.serviceAccount" . }}
      automountServiceAccountToken: true
      {{- include "objmeta.podSettings" . | nindent 6 }}
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: operator
          {{- include "objmeta.containerSettings" . | nindent 10 }}
          command: [objmeta]
          args:
            - run
            {{- range .Values.watchNamespaces }}
            - --namespace={{ . }}
            {{- else }}
            - --all-namespaces
            {{- end }}
            # With one replica too: during a rolling update there are two.
            - --lease={{ .Release.Namespace }}/{{ include "objmeta.fullname" . }}
            - --identity=$(POD_NAME)
            - --port={{ int .Values.port }}
            {{- with include "objmeta.webhookPort" . }}
            - --webhook-port={{ . }}
            {{- end }}
            - --log-format={{ .Values.logFormat }}
            - --log-level={{ .Values.logLevel | default "info" }}
            - --max-requests={{ int .Values.maxRequests }}
            {{- if .Values.jobs.enabled }}
            - --max-parallelism={{ int .Values.jobs.maxParallelism }}
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: OBJMETA_POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            {{- with include "objmeta.networkEnv" . | trim }}
            {{- . | nindent 12 }}
            {{- end }}
            {{- with .Values.tokenExchanges }}
            - name: OBJMETA_TOKEN_EXCHANGES
              value: {{ toJson . | include "objmeta.envValue" }}
            {{- end }}
            {{- if .Values.jobs.enabled }}
            - name: OBJMETA_JOB_POD
              value: {{ include "objmeta.jobPod" . | fromYaml | toJson | include "objmeta.envValue" }}
            - name: OBJMETA_JOB_POD_METADATA
              value: {{ include "objmeta.jobPodMetadata" . | fromYaml | toJson | include "objmeta.envValue" }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - name: http
              containerPort: {{ int .Values.port }}
            {{- with include "objmeta.webhookPort" . }}
            - name: webhook
              containerPort: {{ . }}
            {{- end }}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
