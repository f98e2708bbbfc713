"""Defines the parts of a spec that say where the objects are, and how to talk to the store."""

from typing import Annotated, Literal

from pydantic import Field

from objmeta.policy.checks import Check, Model, NonEmpty, matching, not_empty
from objmeta.policy.providers import PROVIDERS
from objmeta.policy.scalars import (
    Endpoint,
    QueueUrl,
)

ResourceName = Annotated[
    str,
    Field(max_length=253),
    matching(
        r"^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$",
        "must be a Kubernetes name: lower-case letters, digits, dots and hyphens",
    ),
]
_BucketName = Annotated[str, Field(min_length=1, max_length=255)]


class SecretRef(Model):
    name: ResourceName
    """Name of a Secret in the policy's own namespace."""


class Identity(Model):
    service_account_name: ResourceName
    """A ServiceAccount of the policy's namespace, whose tokens the operator is granted."""
    identity_provider: (
        Annotated[
            str,
            Field(max_length=64),
            matching(r"^[A-Za-z0-9_.-]+$", "must be the name of an identity provider in IAM"),
        ]
        | None
    ) = None
    """On OBS: the IAM identity provider that trusts the cluster."""
    role: (
        Annotated[
            str,
            Field(max_length=2048),
            matching(r"^arn:[!-~]+$", "must be an ARN, like arn:aws:iam::123456789012:role/web"),
        ]
        | None
    ) = None
    """On S3: the role to assume."""


class Bucket(Model):
    provider: Annotated[
        str,
        Field(json_schema_extra={"enum": [*PROVIDERS]}),
        Check(f"must be one of {', '.join(PROVIDERS)}", lambda name: name in PROVIDERS),
    ] = "obs"
    """The API that the bucket speaks."""
    name: _BucketName
    """The bucket, or the Swift container."""
    endpoint: Endpoint | None = None
    """The store's address, without the bucket's name. No scheme means https. Swift takes its
    address from the Secret instead."""
    region: (
        Annotated[
            str,
            Field(max_length=64),
            matching(r"^[A-Za-z0-9][A-Za-z0-9_ -]*$", "must be a region's name, like eu-west-1"),
        ]
        | None
    ) = None
    """The S3 signing region, or the region in Swift's catalog."""
    addressing: Literal["auto", "virtualHost", "path", "customDomain"] = "auto"
    """Where the bucket's name goes in a URL. auto is path for an IP address or localhost, else
    virtualHost. With customDomain, the endpoint is the bucket's own domain."""
    requester_pays: bool = False
    """Accept the charges of a requester-pays bucket."""
    secret_ref: SecretRef | None = None
    """The credentials. The operator needs this or identity; the CLI finds its own."""
    identity: Identity | None = None
    """Short-lived keys for a ServiceAccount. A secretRef then gives only ca.crt and
    OBS_SSE_C_KEY."""

    checks = (
        Check(
            "identity needs identityProvider on OBS, or role on S3, and not both; Swift has none",
            lambda self: (
                not self.identity
                or (self.provider, bool(self.identity.identity_provider), bool(self.identity.role))
                in (("obs", True, False), ("s3", False, True))
            ),
            "!has(self.identity) || has(self.identity.identityProvider) != has(self.identity.role)"
            " && self.provider == (has(self.identity.role) ? 's3' : 'obs')",
            at="identity",
        ),
    )


class Limits(Model):
    concurrency: Annotated[int, Field(ge=1, le=1024)] = 64
    """The most requests in flight. Throttling by the store lowers it for a while."""
    requests_per_second: Annotated[float, Field(ge=0.1, le=1_000_000)] | None = None
    """The most requests a second."""
    max_changes: Annotated[int, Field(ge=0, le=1_000_000_000)] | None = None
    """The most objects changed in one pass, and by the operator in one interval. The rest count
    as drifted."""


class JournalLocation(Model):
    prefix: Annotated[
        str,
        Field(max_length=512),
        matching(r"^[^/[:cntrl:]][^[:cntrl:]]*$", "must be a folder, like .objmeta/journal/"),
    ]
    """The folder for the journal's objects. The policy selects nothing in it."""
    bucket: _BucketName | None = None
    """Another bucket, with the same endpoint and credentials. The policy's own, if left out."""

    @property
    def folder(self) -> str:
        return self.prefix.removesuffix("/") + "/"


class Webhook(Model):
    secret_ref: SecretRef
    """A Secret whose key `token` the sender must show."""


class Sqs(Model):
    queue_url: QueueUrl
    """A queue that serves this policy alone. It is read with the bucket's credentials."""


class Notifications(NonEmpty):
    webhook: Webhook | None = None
    """Accept POSTs at /hooks/NAMESPACE/NAME, if the chart has webhook.enabled."""
    sqs: Sqs | None = None
    """Take S3's events from a queue."""

    checks = (not_empty("give `webhook` or `sqs`"),)
