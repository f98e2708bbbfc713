# Optional: a patch for policies.yaml. With it the Kustomization is Ready only when no object is
# left drifted or skipped, and no policy is suspended.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: bucket-policies
  namespace: flux-system
spec:
  healthCheckExprs:
    - apiVersion: objmeta.dev/v1alpha1
      kind: ObjectMetadataPolicy
      inProgress: >-
        status.observedGeneration != metadata.generation ||
        status.conditions.exists(c, c.type == 'Reconciling')
      # Any other Unknown of InSync passes by itself, so Flux waits for it.
      failed: >-
        status.conditions.exists(c, c.type in ['Ready', 'InSync'] &&
          (c.status == 'False' || c.reason == 'Suspended'))
      current: status.conditions.exists(c, c.type == 'InSync' && c.status == 'True')
