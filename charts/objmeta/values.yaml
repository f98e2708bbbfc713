image:
  # No image is published: build the Dockerfile, and name your copy here.
  repository: objmeta
  tag: "" # the chart's appVersion
  digest: "" # takes the place of the tag
  pullPolicy: IfNotPresent
imagePullSecrets: []

# One replica works; the others stand by.
replicaCount: 1

# The namespaces whose policies are served, and the only ones where the operator has rights.
# Empty is the whole cluster.
watchNamespaces: []

# The hosts that policies may talk to, as HOST or HOST:PORT, each with its subdomains.
# Empty allows any. Set it if the authors of policies are not all trusted.
allowedEndpoints: []

# For bucket.identity: where the token goes for a bucket at `endpoint`, and its audience.
#   - {endpoint: obs.eu-de.otc.t-systems.com, url: https://iam.eu-de.otc.t-systems.com, audience: objmeta}
tokenExchanges: []

# Certificates to trust for every endpoint, as PEM text.
trustedCA: ""

# For the stores. The API server is always reached directly.
proxy:
  https: ""
  http: ""
  noProxy: ""

# Requests to stores in flight, over all policies.
maxRequests: 512
logFormat: json
# info names each corrected object; debug the drifted and skipped ones too.
logLevel: info
# For /healthz, /readyz and /metrics.
port: 8080

# For spec.notifications.webhook. It speaks plain HTTP: end TLS at the Ingress.
webhook:
  enabled: false
  port: 9292
  service:
    type: ClusterIP
    annotations: {}
  ingress:
    enabled: false
    host: ""
    className: ""
    tlsSecretName: ""
    annotations: {}

jobs:
  # Honours spec.parallelism. It lets the operator create Jobs wherever it serves policies.
  enabled: false
  maxParallelism: 16
  resources:
    requests: {cpu: 500m, memory: 128Mi}
    limits: {memory: 256Mi}
  podLabels: {}
  podAnnotations: {}

crds:
  install: true
  # With the CRD, admission policies that refuse a rollback which would drop a field in use.
  # They need Kubernetes 1.30, and the right to create them.
  guard: true

rbac:
  create: true
  # Lets the built-in view role read policies, and edit and admin write them.
  aggregate: true

serviceAccount:
  create: true
  name: "" # the release's
  annotations: {}

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's sidecar.
dashboard:
  enabled: false
  labels: {} # grafana_dashboard: "1"

networkPolicy:
  enabled: false
  # The peers that may read the metrics. Empty is anyone.
  metricsFrom: []
  # The peers that may reach the webhook, beside the replicas themselves. Empty is anyone.
  webhookFrom: []
  # Egress rules, which must cover DNS, the API server and the stores. Empty leaves egress open.
  egress: []

podDisruptionBudget:
  enabled: false

# For the operator's pods.
resources:
  requests: {cpu: 100m, memory: 192Mi}
  limits: {memory: 512Mi}
podAnnotations: {}
podLabels: {}
affinity: {}
topologySpreadConstraints: []
extraArgs: []
extraEnv: []

# For the operator's pods and those of its Jobs.
extraVolumes: []
extraVolumeMounts: []
nodeSelector: {}
tolerations: []
priorityClassName: ""
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

# For every resource of the chart, and the pods of Jobs.
commonLabels: {}
fullnameOverride: ""
