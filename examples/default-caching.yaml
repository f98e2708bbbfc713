# An hour in caches for every object, but for those that their uploader marked private or no-store.
# To fill in only where there is no value at all, use where: {cacheControl: ""}.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: caching
spec:
  bucket:
    name: media-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  rules:
    - match: {unless: {cacheControl: "*{private,no-store}*"}}
      set: {cacheControl: "public, max-age=3600"}
