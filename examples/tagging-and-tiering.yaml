# Tags for cost reports, and large backups in the cheaper class. A change of class is billed,
# so it goes 500 objects an hour, and the journal allows an undo.
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: backups
spec:
  bucket:
    name: data-example
    endpoint: https://obs.eu-de.otc.t-systems.com
    secretRef: {name: obs-credentials}
  selector:
    prefix: backups/
  rules:
    - set:
        tags: {team: platform, cost-centre: "4711"}
      remove: [tags.temporary]
    - match: {include: ["*.{tar,tgz,zst}"], minSize: 1Mi}
      set: {storageClass: WARM}
  interval: 1h
  limits: {maxChanges: 500, requestsPerSecond: 200}
  journal: {prefix: .objmeta/journal/}
