# Swift DELETES each export 30 days after this policy first sees it. Run `objmeta plan` first.
# The Secret holds OS_AUTH_URL and an application credential; see docs/providers.md.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: exports
spec:
  bucket:
    provider: swift
    name: reports-example
    secretRef: {name: swift-credentials}
  selector:
    prefix: exports/
  rules:
    - set:
        contentType: auto
        contentDisposition: attachment; filename="$(basename)"
        deleteAfter: 30d
