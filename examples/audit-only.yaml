# Reports objects with a wrong type or a leftover key, and writes nothing: read-only
# credentials are enough. The InSync condition and the findings have the answer.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: media-audit
spec:
  bucket:
    name: media-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  mode: Audit
  interval: 6h
  rules:
    - set: {contentType: auto}
      remove: [metadata.uploader-email]
