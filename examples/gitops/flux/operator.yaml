# Installs the chart from your copy of the objmeta repository.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: objmeta
  namespace: flux-system
spec:
  url: https://git.example.com/platform/objmeta.git
  ref: {branch: main}
  interval: 1h
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata:
  name: objmeta
  namespace: flux-system
spec:
  releaseName: objmeta
  targetNamespace: objmeta-system
  install: {createNamespace: true}
  interval: 1h
  chart:
    spec:
      chart: ./charts/objmeta
      sourceRef: {kind: GitRepository, name: objmeta}
  values:
    image: {repository: registry.example.com/objmeta}
    allowedEndpoints: [obs.eu-de.otc.t-systems.com]
