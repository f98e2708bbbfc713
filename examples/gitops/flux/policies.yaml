# Applies the policies in your repository's `policies` folder, and is Ready when they all are.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: bucket-policies
  namespace: flux-system
spec:
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./policies
  targetNamespace: web
  interval: 10m
  # The first attempt fails if the chart has not yet installed the CRD.
  retryInterval: 1m
  prune: true
  wait: true
  # Longer than a full pass of the largest bucket.
  timeout: 15m
