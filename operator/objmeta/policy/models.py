"""Defines the ObjectMetadataPolicy. Docstrings here become the text of `kubectl explain`."""

import hashlib
import json
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, model_validator

from objmeta.policy.checks import Check, Model, refusal
from objmeta.policy.key_regex import steps_of
from objmeta.policy.provider_checks import provider_checks
from objmeta.policy.providers import PROVIDERS, Provider
from objmeta.policy.scalars import (
    Duration,
)
from objmeta.policy.spec.cdn import Cdn
from objmeta.policy.spec.rules import Match, ObjectName, Rule, Selector, Values, canonical
from objmeta.policy.spec.store import (
    Bucket,
    Identity,
    JournalLocation,
    Limits,
    Notifications,
    ResourceName,
    SecretRef,
)

__all__ = [
    "API_VERSION", "GROUP", "KIND", "MAX_GLOB_CHARACTERS", "MAX_SPEC_BYTES", "PLURAL", "VERSION",
    "Bucket", "Identity", "JournalLocation", "Limits", "Match", "Metadata", "ObjectName", "Policy",
    "Rule", "SecretRef", "Selector", "Spec", "Values", "canonical", "globs_in",
]  # fmt: skip

GROUP = "objmeta.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"
KIND = "ObjectMetadataPolicy"
PLURAL = "objectmetadatapolicies"

MAX_SPEC_BYTES = 256 * 2**10
MAX_GLOB_CHARACTERS = 16_384
MAX_REGEX_STEPS = 131_072


def globs_in(data: Any, name: str = "") -> Iterator[str]:
    """Yields the globs under every `include` and `exclude` of a spec's plain data."""
    return _texts_under(("include", "exclude"), data, name)


def _texts_under(names: tuple[str, ...], data: Any, name: str = "") -> Iterator[str]:
    """Yields the strings at any depth below a key in `names`. `name` is the key above `data`."""
    if isinstance(data, dict):
        for key, value in data.items():
            yield from _texts_under(names, value, name if name in names else key)
    elif isinstance(data, list):
        for item in data:
            yield from _texts_under(names, item, name)
    elif isinstance(data, str) and name in names:
        yield data


def _pattern_characters(spec: Any) -> int:
    """Returns the total length of the globs, regexes and conditions in an unvalidated spec."""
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
    read_content: bool | None = None
    """Let auto see an object's first 4 KiB, where they could change its type or encoding. That
    takes one more request for such an object."""
    notifications: Notifications | None = None
    """How the operator hears of uploads, to fix them at once. Passes go on beside that."""
    cdn: Annotated[list[Cdn], Field(max_length=8)] | None = None
    """The caches before the bucket. What is changed is purged there, and checked at the edge."""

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
        """Refuses a huge spec before it is compiled, which would hold up every other policy."""
        if len(json.dumps(data, default=str)) > MAX_SPEC_BYTES:
            raise refusal(f"is over the limit of {MAX_SPEC_BYTES >> 10} KiB as JSON; split it")
        if _pattern_characters(data) > MAX_GLOB_CHARACTERS:
            raise refusal(
                f"has patterns of over {MAX_GLOB_CHARACTERS:,} characters in all; split it"
            )
        return data

    @model_validator(mode="after")
    def _refuse_costly_regexes(self) -> "Spec":
        regexes = (rule.match.regex for rule in self.rules if rule.match and rule.match.regex)
        if sum(map(steps_of, regexes)) > MAX_REGEX_STEPS:
            raise refusal(
                f"has regexes of over {MAX_REGEX_STEPS:,} steps in all, with each {{n}} written "
                "out; use * or +, or split it"
            )
        return self

    @property
    def provider(self) -> Provider:
        return PROVIDERS[self.bucket.provider]

    @property
    def prefix(self) -> str:
        return (self.selector and self.selector.prefix) or ""

    @property
    def named_objects(self) -> list[ObjectName]:
        """The entries of `selector.objects`. It is empty if the objects come from a listing."""
        return (self.selector and self.selector.objects) or []

    @property
    def own_journal_folder(self) -> str | None:
        """The journal's folder, if it lies in the policy's own bucket."""
        if self.journal and self.journal.bucket in (None, self.bucket.name):
            return self.journal.folder
        return None

    @cached_property
    def basis(self) -> str:
        """A digest that is equal for specs which find the same drift and do the same about it."""
        parts = self.as_json()
        return _digest(
            [parts.get(part) for part in ("selector", "rules", "directive", "mode")],
            self.bucket_digest,
            *(["readContent"] if self.read_content else ()),
        )

    @cached_property
    def bucket_digest(self) -> str:
        return _digest(self.bucket.as_json())

    @property
    def writes(self) -> bool:
        return self.mode == "Enforce" and not self.suspend


class Metadata(Model):
    model_config = ConfigDict(extra="ignore")

    name: ResourceName
    namespace: ResourceName | None = None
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
        namespace = self.metadata.namespace
        name = self.metadata.name
        return f"{namespace}/{name}" if namespace else name
