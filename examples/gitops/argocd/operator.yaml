# Installs the chart from your copy of the objmeta repository.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: objmeta
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/objmeta.git
    targetRevision: main
    path: charts/objmeta
    helm:
      valuesObject:
        image: {repository: registry.example.com/objmeta}
        allowedEndpoints: [obs.eu-de.otc.t-systems.com]
  destination:
    server: https://kubernetes.default.svc
    namespace: objmeta-system
  syncPolicy:
    automated: {prune: true}
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
