# Uploads under random keys get the type of their first bytes. None gets one that runs scripts.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: uploads
spec:
  bucket:
    name: uploads-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  readContent: true
  rules:
    - set: {contentType: auto}
