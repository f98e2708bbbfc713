# Browsers save each file under its own name, in any script, and show PDFs in the tab.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: downloads
spec:
  bucket:
    name: files-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  selector:
    prefix: downloads/
    exclude: ["*.sha256"]
  rules:
    - set:
        contentType: auto
        contentDisposition: attachment; filename="$(basename)"
    - match: {include: ["*.pdf"]}
      set:
        contentDisposition: inline; filename="$(basename)"
