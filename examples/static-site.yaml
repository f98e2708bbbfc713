# A static site behind a CDN: right types everywhere, pages that revalidate soon,
# and fingerprinted assets that are cached for good.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: website
spec:
  bucket:
    name: www-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  selector:
    prefix: site/
  rules:
    - set:
        contentType: auto
        cacheControl: public, max-age=300
    - match: {include: ["site/assets/**"]}
      set: {cacheControl: "public, max-age=31536000, immutable"}
      remove: [expires]
    - match: {include: ["*.{pdf,zip}"]}
      set: {contentDisposition: 'attachment; filename="$(basename)"'}
