# Pages without an extension, like docs/install. Only a key with no dot in its last segment, and no
# type of its own, becomes a page: a font or a download of an unknown kind never does.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: pages
spec:
  bucket:
    name: www-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  rules:
    - set: {contentType: auto; charset=utf-8}
    - match:
        regex: '(^|/)[^./]+$'
        exclude: [".well-known/**"]
        where: {contentType: ""}
      set: {contentType: text/html; charset=utf-8}
