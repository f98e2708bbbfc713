# Teaches Argo CD a policy's health. Merge it into the existing ConfigMap:
#   kubectl -n argocd patch configmap argocd-cm --patch-file health.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: argocd-cm
data:
  resource.customizations.health.objmeta.dev_ObjectMetadataPolicy: |
    local status = obj.status or {}
    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready, reconciling = conditions.Ready, conditions.Reconciling

    if obj.spec.suspend then
      return {status = "Suspended", message = "no passes run while suspended"}
    end
    if reconciling then
      return {status = "Progressing", message = reconciling.message}
    end
    if not ready or status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "waiting for the operator"}
    end
    -- A stalled policy is not Ready either, with the same message.
    return {status = ready.status == "True" and "Healthy" or "Degraded", message = ready.message}
