# Values that are made from what an object has already.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: stored-values
spec:
  bucket:
    name: uploads-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  rules:
    # Renames a custom key.
    - set:
        metadata: {build: $(metadata.old-build)}
      remove: [metadata.old-build]
    # Moves a custom key to the header that its uploader meant.
    - set: {cacheControl: $(metadata.cache-control)}
      remove: [metadata.cache-control]
    # Gives a default to the objects that have neither. Without the `where`, this rule would
    # overwrite the value that was moved, so objmeta would skip such objects as WouldLoseValue.
    - match: {where: {cacheControl: ""}}
      set: {cacheControl: max-age=300}
    # Makes a download of each SVG, under the name that it has.
    - match: {where: {contentType: "image/svg+xml*"}}
      set: {contentDisposition: 'attachment; filename="$(filename)"'}
