# Applies the policies in your repository's `policies` folder. Their health needs health.yaml.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: bucket-policies
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/web/deploy.git
    targetRevision: main
    path: policies
  destination:
    server: https://kubernetes.default.svc
    namespace: web
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    # Server-side apply refuses a misspelt field, which could otherwise widen a policy.
    syncOptions: [ServerSideApply=true]
    retry: {limit: 5}
