# A build that was compressed before its upload: app.css.gz, game.wasm.br. Each gets the encoding
# of its suffix and the type of what is inside. Archives, like backup.tar.gz, stay downloads.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: precompressed
spec:
  bucket:
    name: www-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  rules:
    - set:
        contentType: auto
        contentEncoding: auto
