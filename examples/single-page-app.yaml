# A single-page app. Files with a hash in their name never change, so they are cached for good.
# All else, index.html and the service worker above all, is checked on each use.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: app
spec:
  bucket:
    name: app-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  rules:
    - set:
        contentType: auto; charset=utf-8
        cacheControl: no-cache
    # main.3f2a9c1e.js or index-BdH3x_9a.css, whichever bundler has named them
    - match: {hashed: true}
      set: {cacheControl: "public, max-age=31536000, immutable"}
