# Applies the policies in your repository's `policies` folder. It is Ready when the pass of each
# has ended, and fails as soon as one of them does. `kubectl -n web get omp` then says why.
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
  # After a failure. The first attempt fails if the chart has not yet installed the CRD.
  retryInterval: 1m
  prune: true
  wait: true
  # Longer than a full pass of the largest bucket.
  timeout: 15m
  # Flux takes the first of these that is true, and waits if none is.
  healthCheckExprs:
    - apiVersion: objmeta.dev/v1alpha1
      kind: ObjectMetadataPolicy
      # Until the pass for an edit or a request has ended, Ready may be that of the pass before.
      inProgress: >-
        status.observedGeneration != metadata.generation ||
        status.conditions.exists(c, c.type == 'Reconciling')
      # Suspended before its pass had succeeded, a policy has Ready=True with that reason.
      failed: >-
        status.conditions.exists(c, c.type == 'Ready' &&
          (c.status == 'False' || c.reason == 'Suspended'))
      current: status.conditions.exists(c, c.type == 'Ready' && c.status == 'True')
