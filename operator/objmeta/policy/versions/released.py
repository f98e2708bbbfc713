"""Lists the spec fields of the first two releases, whose charts do not list their own.

These lists never change.
"""

_FIRST = """
    bucket bucket.addressing bucket.endpoint bucket.name bucket.provider bucket.region
    bucket.requesterPays bucket.secretRef bucket.secretRef.name directive fullScanInterval
    interval journal journal.bucket journal.prefix limits limits.concurrency limits.maxChanges
    limits.requestsPerSecond mode parallelism rules rules.match rules.match.exclude
    rules.match.include rules.match.maxSize rules.match.minSize rules.remove rules.set
    rules.set.cacheControl rules.set.contentDisposition rules.set.contentEncoding
    rules.set.contentLanguage rules.set.contentType rules.set.deleteAfter rules.set.deleteAt
    rules.set.expires rules.set.metadata rules.set.storageClass rules.set.tags
    rules.set.websiteRedirectLocation selector selector.exclude selector.include
    selector.objects selector.objects.key selector.objects.versionId selector.prefix suspend
"""
_SECOND = """
    bucket.identity bucket.identity.identityProvider bucket.identity.role
    bucket.identity.serviceAccountName notifications notifications.sqs
    notifications.sqs.queueUrl notifications.webhook notifications.webhook.secretRef
    notifications.webhook.secretRef.name priority rehearse rules.match.regex rules.match.unless
    rules.match.where
"""
IN_FIRST_RELEASE = frozenset(_FIRST.split())
ADDED_IN_SECOND_RELEASE = frozenset(_SECOND.split())
SECOND_VERSION = "0.2.0"
