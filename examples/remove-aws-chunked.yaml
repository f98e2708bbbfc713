# Some stores keep the aws-chunked that an SDK sends with an upload, which browsers cannot decode.
# This takes it out, and keeps a real encoding that stands beside it.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: encodings
spec:
  bucket:
    name: assets-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  rules:
    - match: {where: {contentEncoding: aws-chunked}}
      remove: [contentEncoding]
    - match: {where: {contentEncoding: "{aws-chunked*gzip,gzip*aws-chunked}"}}
      set: {contentEncoding: gzip}
