# Download names from a database's export, which has the columns key and name. For the CLI alone:
#   objmeta apply -f names-from-a-table.yaml --keys-from names.csv
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: names
spec:
  bucket:
    name: uploads-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  rules:
    - set: {contentDisposition: 'attachment; filename="$(row.name)"'}
