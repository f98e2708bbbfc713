apiVersion: v2
name: objmeta
description: Keeps the metadata of a bucket's objects as declared
type: application
version: 0.4.0
appVersion: 0.4.0
# The guard against rollbacks needs 1.30. Jobs are retried index by index, which is on by default from 1.29.
kubeVersion: ">=1.29.0-0"
keywords: [object-storage, obs, swift, s3, operator]
annotations:
  licenses: Apache-2.0
