"""The ObjectMetadataPolicy. Docstrings here become the text of `kubectl explain`."""

import hashlib
import json
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, model_validator

from objmeta.policy import templates, units
from objmeta.policy.checks import Check, Model, matching, refusal
from objmeta.policy.fields import (
    DELETE_AFTER,
    DELETE_AT,
    EXPIRES,
    METADATA,
    REDIRECT,
    STANDARD_HEADERS,
    TAGS,
)
from objmeta.policy.key_regex import KeyRegex
from objmeta.policy.provider_checks import provider_checks
from objmeta.policy.providers import PROVIDERS, Provider
from objmeta.policy.scalars import (
    KNOWN_VARIABLES,
    AsciiHeaderText,
    ContentType,
    CustomMetadata,
    Duration,
    Endpoint,
    Excludes,
    FieldPatterns,
    HeaderText,
    Includes,
    Instant,
    Key,
    QueueUrl,
    Redirect,
    Regex,
    Removal,
    Size,
    Tags,
)

GROUP = "objmeta.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"
KIND = "ObjectMetadataPolicy"
PLURAL = "objectmetadatapolicies"

MAX_SPEC_BYTES = 256 * 2**10
MAX_GLOB_CHARACTERS = 16_384

_ResourceName = Annotated[
    str,
    Field(max_length=253),
    matching(
        r"^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$",
        "must be a Kubernetes name: lower-case letters, digits, dots and hyphens",
    ),
]
_BucketName = Annotated[str, Field(min_length=1, max_length=255)]


def _not_empty(advice: str) -> Check:
    """The server checks after it drops unknown fields, so this also stops a lone misspelt one."""
    return Check(f"is empty, or its only field is misspelt; {advice}", lambda m: m.model_fields_set)


class _NonEmpty(Model):
    model_config = ConfigDict(json_schema_extra={"minProperties": 1})


class SecretRef(Model):
    name: _ResourceName
    """Name of a Secret in the policy's own namespace."""


class Identity(Model):
    service_account_name: _ResourceName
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


class ObjectName(Model):
    key: Key
    """The object's whole key."""
    version_id: Annotated[str, Field(min_length=1, max_length=1024)] | None = None
    """One version of the object, instead of the latest."""


class Selector(_NonEmpty):
    prefix: Annotated[str, Field(max_length=1024)] | None = None
    """List only the keys that start with this text."""
    include: Includes | None = None
    """Globs, of which a key must match one."""
    exclude: Excludes | None = None
    """Globs, of which a key must match none."""
    objects: Annotated[list[ObjectName], Field(min_length=1, max_length=1000)] | None = None
    """These objects, instead of a listing. A missing one fails."""

    checks = (
        _not_empty("to select the whole bucket, leave `selector` out"),
        Check(
            "objects takes the place of a listing; remove prefix, include and exclude",
            lambda self: not self.objects or self.model_fields_set == {"objects"},
            "!has(self.objects) || !(has(self.prefix) || has(self.include) || has(self.exclude))",
            at="objects",
        ),
    )


class Match(_NonEmpty):
    include: Includes | None = None
    """Globs, of which the whole key must match one. One without a / matches the last segment."""
    exclude: Excludes | None = None
    """Globs, of which the key must match none."""
    min_size: Size | None = None
    """The smallest size that matches, like 10Mi."""
    max_size: Size | None = None
    """The largest size that matches, like 10Mi."""
    regex: Regex | None = None
    """An RE2 expression, searched anywhere in the key. Its named groups, like (?P<team>[^/]+),
    are variables in this rule."""
    where: FieldPatterns | None = None
    """Fields, named as in remove, with globs that their values must all match, as the rules
    before left them. Case is ignored, * crosses /, and an absent field is the empty text."""
    unless: FieldPatterns | None = None
    """Like where, but none may match."""

    checks = (
        _not_empty("to match every object, leave `match` out"),
        Check(
            "minSize is above maxSize, so nothing can match",
            lambda self: (
                None in (self.min_size, self.max_size)
                or units.byte_count(self.min_size) <= units.byte_count(self.max_size)
            ),
            "!has(self.minSize) || !has(self.maxSize) || "
            "!quantity(string(self.minSize)).isGreaterThan(quantity(string(self.maxSize)))",
            at="minSize",
        ),
    )


class Values(_NonEmpty):
    cache_control: AsciiHeaderText | None = None
    """The Cache-Control header."""
    content_disposition: HeaderText | None = None
    """The Content-Disposition header. A non-ASCII file name becomes filename*."""
    content_encoding: AsciiHeaderText | None = None
    """The Content-Encoding header, or auto to take it from a suffix like .css.gz. The content
    itself is not encoded."""
    content_language: AsciiHeaderText | None = None
    """The Content-Language header."""
    content_type: ContentType | None = None
    """The Content-Type header, or auto to take it from the key's extension. With auto;
    charset=utf-8, text types get that charset."""
    expires: Instant | None = None
    """The Expires header, as an HTTP date or RFC 3339. It is for caches and deletes nothing."""
    website_redirect_location: Redirect | None = None
    """Where the bucket's website redirects requests for the object."""
    storage_class: Annotated[str, Field(max_length=32)] | None = None
    """The storage class, by the provider's name for it."""
    metadata: CustomMetadata | None = None
    """Custom metadata. Keys are stored in lower case."""
    tags: Tags | None = None
    """Object tags."""
    delete_at: Instant | None = None
    """Swift only: have the object DELETED at this time."""
    delete_after: Duration | None = None
    """Swift only: have the object DELETED this long after it is first seen, or sooner if it
    already expires sooner."""

    checks = (
        _not_empty("name a field to set"),
        Check(
            "give deleteAt or deleteAfter, not both",
            lambda self: not (self.delete_at and self.delete_after),
            "!(has(self.deleteAt) && has(self.deleteAfter))",
        ),
    )

    def by_field(self) -> dict[str, str]:
        values = self.as_json()
        custom = {
            METADATA + key.lower(): value for key, value in values.pop("metadata", {}).items()
        }
        tags = {TAGS + key: value for key, value in values.pop("tags", {}).items()}
        return values | custom | tags


def canonical(field: str) -> str:
    """The one name of a field that policies can spell in several ways."""
    if field == DELETE_AFTER:
        return DELETE_AT
    return field.lower() if field.startswith(METADATA) else field


_SCALAR_FIELDS = [
    field.alias for name, field in Values.model_fields.items() if name not in ("metadata", "tags")
]


def _variables_check(field: str, cel: str | None) -> Check:
    def holds(rule: "Rule") -> bool:
        regex = rule.match and rule.match.regex
        for name, text in (rule.set.by_field() if rule.set else {}).items():
            used = templates.variables_in(text) if name.partition(".")[0] == field else ()
            if {*used} - {
                *templates.KEY_VARIABLES,
                *(KeyRegex(regex).names if used and regex else ()),
            }:
                raise refusal(KNOWN_VARIABLES, ("set", *name.split(".", 1)))
        return True

    has_groups = "has(self.match) && has(self.match.regex)"
    lacks_field = f"!has(self.set) || !has(self.set.{field})"
    return Check(
        f"{field} {KNOWN_VARIABLES}",
        holds,
        cel and f"{has_groups} || {lacks_field} || {cel}",
        at="set",
    )


_KEY_VARIABLES_ONLY = f"matches(r'''{templates.WELL_FORMED}''')"
_VARIABLES_CHECKS = (
    *(
        _variables_check(field, f"self.set.{field}.{_KEY_VARIABLES_ONLY}")
        for field in (*STANDARD_HEADERS, REDIRECT)
        if field != EXPIRES
    ),
    _variables_check("tags", f"self.set.tags.all(k, self.set.tags[k].{_KEY_VARIABLES_ONLY})"),
    _variables_check("metadata", None),  # Its values are too many and too long for the server.
)


class Rule(Model):
    match: Match | None = None
    """Which of the selected objects the rule is for. All of them, if left out."""
    set: Values | None = None
    """Fields to enforce. Values may hold $(key), $(basename), $(ext) and the named groups of
    match.regex."""
    remove: Annotated[list[Removal], Field(max_length=100)] | None = None
    """Fields to delete: names as in set, metadata.KEY or tags.KEY."""

    checks = (
        Check(
            "a rule needs `set` or `remove`",
            lambda self: self.set or self.remove,
            "has(self.set) || (has(self.remove) && size(self.remove) > 0)",
        ),
        Check(
            "a rule must not set and remove the same field; keep one",
            lambda self: (
                not self.set
                or {*map(canonical, self.remove or ())}.isdisjoint(
                    map(canonical, self.set.by_field())
                )
            ),
            "!has(self.set) || !has(self.remove) || !("
            + " || ".join(
                f"has(self.set.{name}) && '{name}' in self.remove" for name in _SCALAR_FIELDS
            )
            + " || has(self.set.metadata) && self.remove.exists(f, "
            "f.startsWith('metadata.') && f.substring(9) in self.set.metadata)"
            " || has(self.set.tags) && self.remove.exists(f, "
            "f.startsWith('tags.') && f.substring(5) in self.set.tags))",
            at="remove",
        ),
        *_VARIABLES_CHECKS,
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


class Notifications(_NonEmpty):
    webhook: Webhook | None = None
    """Accept POSTs at /hooks/NAMESPACE/NAME, if the chart has webhook.enabled."""
    sqs: Sqs | None = None
    """Take S3's events from a queue."""

    checks = (_not_empty("give `webhook` or `sqs`"),)


def globs_in(data: Any, name: str = "") -> Iterator[str]:
    return _texts_under(("include", "exclude"), data, name)


def _texts_under(names: tuple[str, ...], data: Any, name: str = "") -> Iterator[str]:
    if isinstance(data, dict):
        for key, value in data.items():
            yield from _texts_under(names, value, name if name in names else key)
    elif isinstance(data, list):
        for item in data:
            yield from _texts_under(names, item, name)
    elif isinstance(data, str) and name in names:
        yield data


def _pattern_characters(spec: Any) -> int:
    rules = spec.get("rules") if isinstance(spec, dict) else None
    matches = (
        [r.get("match") for r in rules if isinstance(r, dict)] if isinstance(rules, list) else []
    )
    others = _texts_under(("regex", "where", "unless"), matches)
    return sum(map(len, globs_in(spec))) + sum(map(len, others))


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


class Spec(Model):
    bucket: Bucket
    """Where the objects are."""
    selector: Selector | None = None
    """Which objects the policy is for. All of them, if left out."""
    rules: Annotated[list[Rule], Field(min_length=1, max_length=100)]
    """What the metadata should be. For each field, the last matching rule that names it wins."""
    directive: Literal["REPLACE_NEW", "REPLACE"] = "REPLACE_NEW"
    """REPLACE_NEW keeps what the rules do not name. REPLACE deletes it, except for content
    type, content encoding, storage class, tags and expiry."""
    mode: Literal["Enforce", "Audit"] = "Enforce"
    """Audit reports drift and sends no write."""
    suspend: bool = False
    """Run no passes, and stop the one under way."""
    interval: Duration = "10m"
    """The time between passes."""
    full_scan_interval: Duration = "24h"
    """Every object is read again at least this often, even if the listing shows no change."""
    limits: Limits = Limits()
    """Ceilings on load and on change."""
    journal: JournalLocation | None = None
    """Where to record the previous values before each write, for `objmeta undo`."""
    parallelism: Annotated[int, Field(ge=1, le=256)] = 1
    """Above 1, full passes run as an Indexed Job of that many pods."""
    priority: Annotated[int, Field(ge=-1_000_000, le=1_000_000)] = 0
    """In a conflict with a policy of the same namespace, the higher wins, then the older."""
    rehearse: bool = True
    """Where an edit is a copy, try each kind of edit first on a scratch object, which is then
    deleted. Without that, a faulty store can harm one real object before it is noticed."""
    notifications: Notifications | None = None
    """How the operator hears of uploads, to fix them at once. Passes go on beside that."""

    checks = (
        Check(
            "sqs is read with the bucket's credentials, so it needs provider: s3; use webhook",
            lambda self: (
                not (self.notifications and self.notifications.sqs) or self.bucket.provider == "s3"
            ),
            "!has(self.notifications) || !has(self.notifications.sqs)"
            " || self.bucket.provider == 's3'",
            at="notifications",
        ),
        *(check for provider in PROVIDERS.values() for check in provider_checks(provider)),
        Check(
            "the journal's folder holds all that the selector lists; give it a folder of its own",
            lambda self: (
                not (self.own_journal_folder and self.prefix.startswith(self.own_journal_folder))
            ),
            "!has(self.journal) || !has(self.selector) || !has(self.selector.prefix)"
            " || has(self.journal.bucket) && self.journal.bucket != self.bucket.name"
            " || !self.selector.prefix.startsWith("
            "self.journal.prefix.endsWith('/') ? self.journal.prefix : self.journal.prefix + '/')",
            at="journal",
        ),
        Check(
            "a custom domain reaches one bucket only; remove journal.bucket",
            lambda self: (
                self.bucket.addressing != "customDomain"
                or not self.journal
                or self.own_journal_folder
            ),
            "self.bucket.addressing != 'customDomain' || !has(self.journal)"
            " || !has(self.journal.bucket) || self.journal.bucket == self.bucket.name",
            at="journal",
        ),
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_excess(cls, data: Any) -> Any:
        """First of all: compiling a huge policy would hold up every other."""
        if len(json.dumps(data, default=str)) > MAX_SPEC_BYTES:
            raise refusal(f"is over the limit of {MAX_SPEC_BYTES >> 10} KiB as JSON; split it")
        if _pattern_characters(data) > MAX_GLOB_CHARACTERS:
            raise refusal(
                f"has patterns of over {MAX_GLOB_CHARACTERS:,} characters in all; split it"
            )
        return data

    @property
    def provider(self) -> Provider:
        return PROVIDERS[self.bucket.provider]

    @property
    def prefix(self) -> str:
        return (self.selector and self.selector.prefix) or ""

    @property
    def named_objects(self) -> list[ObjectName]:
        """Empty if the objects come from a listing."""
        return (self.selector and self.selector.objects) or []

    @property
    def own_journal_folder(self) -> str | None:
        """The journal's folder, if it lies in the policy's own bucket."""
        if self.journal and self.journal.bucket in (None, self.bucket.name):
            return self.journal.folder
        return None

    @cached_property
    def basis(self) -> str:
        """Equal for all the specs that find the same drift, and do the same about it."""
        parts = self.as_json()
        return _digest(
            [parts.get(part) for part in ("selector", "rules", "directive", "mode")],
            self.bucket_digest,
        )

    @cached_property
    def bucket_digest(self) -> str:
        return _digest(self.bucket.as_json())

    @property
    def writes(self) -> bool:
        return self.mode == "Enforce" and not self.suspend


class Metadata(Model):
    model_config = ConfigDict(extra="ignore")

    name: _ResourceName
    namespace: _ResourceName | None = None
    creation_timestamp: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        # Kubernetes' own tools write `creationTimestamp: null`.
        return {k: v for k, v in data.items() if v is not None} if isinstance(data, dict) else data


class Policy(Model):
    """Declares the metadata of a bucket's objects."""

    api_version: Literal["objmeta.dev/v1alpha1"]
    kind: Literal["ObjectMetadataPolicy"]
    metadata: Metadata
    spec: Spec

    @model_validator(mode="before")
    @classmethod
    def _drop_status(cls, data: Any) -> Any:
        return {k: v for k, v in data.items() if k != "status"} if isinstance(data, dict) else data

    @property
    def name(self) -> str:
        """`namespace/name`, or the bare name of a policy without a namespace."""
        namespace, name = self.metadata.namespace, self.metadata.name
        return f"{namespace}/{name}" if namespace else name
