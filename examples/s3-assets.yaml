# Long caching for assets on S3. Each change copies the object onto itself; see docs/s3.md.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: assets
spec:
  bucket:
    provider: s3
    name: assets-example
    region: eu-west-1
    secretRef: {name: aws-credentials}
  rules:
    - match: {include: ["assets/**"]}
      set:
        contentType: auto
        cacheControl: public, max-age=31536000, immutable
