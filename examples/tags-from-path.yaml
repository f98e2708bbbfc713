# Tags for cost reports, from the path: teams/search/prod/... gets team=search and stage=prod.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: cost-tags
spec:
  bucket:
    name: data-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  rules:
    - match: {regex: '^teams/(?P<team>[^/]+)/(?P<stage>dev|prod)/'}
      set:
        tags:
          team: $(team)
          stage: $(stage)
