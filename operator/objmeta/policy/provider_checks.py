"""Checks a spec against its provider's limits, in Python and in CEL."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from objmeta.policy.checks import Check, Path, finds, refusal
from objmeta.policy.fields import CONTENT_TYPE, METADATA, to_bytes
from objmeta.policy.providers import Provider, TagLimits
from objmeta.policy.spec.rules import ObjectName, Rule
from objmeta.policy.spec.store import Bucket, JournalLocation
from objmeta.policy.templates import literal_text, renderer


class _Spec(Protocol):
    """The part of `models.Spec` that the checks read. That module imports this one."""

    bucket: Bucket
    journal: JournalLocation | None
    rules: list[Rule]
    provider: Provider
    named_objects: list[ObjectName]


def provider_checks(provider: Provider) -> Iterator[Check]:
    for message, at, holds, cel in _bucket_conditions(provider):
        yield _check(provider, message, at, holds, cel)
    for message, at, holds_for_rule, cel in _rule_conditions(provider):
        yield _rule_check(provider, message, at, holds_for_rule, cel)


def _check(
    provider: Provider, message: str, at: Path, holds: Callable[[_Spec], object], cel: str
) -> Check:
    """Makes a check that applies only to specs for this provider."""

    def enforce(spec: _Spec) -> bool:
        if spec.provider is provider and not holds(spec):
            raise refusal(message, at)
        return True

    return Check(
        message, enforce, f"self.bucket.provider != '{provider.name}' || ({cel})", at=str(at[0])
    )


def _rule_check(
    provider: Provider, message: str, at: Path, holds: Callable[[Rule], object], cel: str
) -> Check:
    """Makes a check that every rule must pass. In `cel`, the rule is `r`."""

    def holds_for_all(spec: _Spec) -> bool:
        for index, rule in enumerate(spec.rules):
            if not holds(rule):
                raise refusal(message, ("rules", index, *at))
        return True

    return _check(provider, message, ("rules",), holds_for_all, f"self.rules.all(r, {cel})")


def _bucket_conditions(
    provider: Provider,
) -> Iterator[tuple[str, Path, Callable[[_Spec], object], str]]:
    """Yields each condition as its message, the path to blame, a predicate, and the same in CEL."""
    name_regex = provider.bucket_name
    title = provider.title
    yield (
        f"bucket.name on {title} must be {provider.bucket_name_in_words}",
        ("bucket", "name"),
        lambda spec: finds(name_regex, spec.bucket.name),
        f"self.bucket.name.matches(r'{name_regex}')",
    )
    yield (
        f"journal.bucket on {title} must be {provider.bucket_name_in_words}",
        ("journal", "bucket"),
        lambda spec: (
            not (spec.journal and spec.journal.bucket) or finds(name_regex, spec.journal.bucket)
        ),
        "!has(self.journal) || !has(self.journal.bucket)"
        f" || self.journal.bucket.matches(r'{name_regex}')",
    )
    if provider.addressed_by:
        yield (
            f"{title} needs {' or '.join(f'bucket.{name}' for name in provider.addressed_by)}",
            ("bucket",),
            lambda spec: any(getattr(spec.bucket, name) for name in provider.addressed_by),
            " || ".join(f"has(self.bucket.{name})" for name in provider.addressed_by),
        )
    else:
        yield (
            f"{title} takes its address from the Secret; "
            "remove bucket.endpoint, addressing and requesterPays",
            ("bucket", "endpoint"),
            lambda spec: (
                not (spec.bucket.endpoint or spec.bucket.requester_pays)
                and spec.bucket.addressing == "auto"
            ),
            "!has(self.bucket.endpoint) && !self.bucket.requesterPays"
            " && self.bucket.addressing == 'auto'",
        )
    if not provider.addresses_versions:
        yield (
            f"{title} cannot edit a given version; remove versionId",
            ("selector", "objects"),
            lambda spec: not any(o.version_id for o in spec.named_objects),
            "!has(self.selector) || !has(self.selector.objects)"
            " || self.selector.objects.all(o, !has(o.versionId))",
        )


# The message, the path to blame within the rule, a predicate, and the same in CEL.
_RuleCondition = tuple[str, Path, Callable[[Rule], object], str]


def _rule_conditions(provider: Provider) -> Iterator[_RuleCondition]:
    for field in provider.cannot_store:
        yield from _unstorable(provider, field)
    if not provider.blank_content_types:
        yield (
            f"{provider.title} cannot remove contentType; set it instead",
            ("remove",),
            lambda rule: CONTENT_TYPE not in (rule.remove or ()),
            "!has(r.remove) || !('contentType' in r.remove)",
        )
    if classes := provider.storage_classes:
        yield (
            f"storageClass on {provider.title} must be one of {', '.join(classes)}",
            ("set", "storageClass"),
            lambda rule: not rule.set or rule.set.storage_class in (None, *classes),
            f"!has(r.set) || !has(r.set.storageClass) || r.set.storageClass in {list(classes)}",
        )
    if limit := provider.max_metadata_bytes:
        yield (
            f"custom metadata on {provider.title} is limited to {limit} bytes of keys and values, "
            "counted after percent-encoding; shorten it",
            ("set", "metadata"),
            lambda rule: _metadata_bytes(rule, provider) <= limit,
            "!has(r.set) || !has(r.set.metadata) || "
            f"r.set.metadata.map(k, size(k) + size(r.set.metadata[k])).sum() <= {limit}",
        )
    if provider.tags:
        yield from _tag_conditions(provider.title, provider.tags)


def _unstorable(provider: Provider, field: str) -> Iterator[_RuleCondition]:
    """Yields the conditions that no rule sets, removes or tests a field that the provider lacks."""
    message = f"{provider.title} cannot store {field}; take it out of the rule"
    yield (
        message,
        ("set", field),
        lambda rule: not rule.set or field not in rule.set.as_json(),
        f"!has(r.set) || !has(r.set.{field})",
    )
    yield (
        message,
        ("remove",),
        lambda rule: not any(name.startswith(field) for name in rule.remove or ()),
        f"!has(r.remove) || !r.remove.exists(f, f.startsWith('{field}'))",
    )
    for part in ("where", "unless"):
        yield (
            message,
            ("match", part),
            partial(_ignores, part, field),
            f"!has(r.match) || !has(r.match.{part})"
            f" || !r.match.{part}.exists(f, f.startsWith('{field}'))",
        )


def _ignores(part: str, field: str, rule: Rule) -> bool:
    """Whether the rule's `where` or `unless`, as `part` says, does not test the field."""
    return not any(name.startswith(field) for name in getattr(rule.match, part, None) or ())


def _metadata_bytes(rule: Rule, provider: Provider) -> int:
    custom = (rule.set and rule.set.metadata) or {}
    return sum(
        len(key) + max(len(value), len(to_bytes(renderer(METADATA, value, provider)(""))))
        for key, value in custom.items()
    )


def _tag_conditions(title: str, limits: TagLimits) -> Iterator[_RuleCondition]:
    def tags(rule: Rule) -> dict[str, str]:
        return (rule.set and rule.set.tags) or {}

    untagged = "!has(r.set) || !has(r.set.tags) || "
    yield (
        f"{title} allows {limits.count} tags, with keys of {limits.key_length} "
        f"and values of {limits.value_length} characters at most",
        ("set", "tags"),
        lambda rule: (
            len(tags(rule)) <= limits.count
            and all(
                len(key) <= limits.key_length and len(value) <= limits.value_length
                for key, value in tags(rule).items()
            )
        ),
        f"{untagged}size(r.set.tags) <= {limits.count} && r.set.tags.all(k, "
        f"size(k) <= {limits.key_length} && size(r.set.tags[k]) <= {limits.value_length})",
    )
    yield (
        f"tags on {title} must not hold {limits.forbidden_in_words}",
        ("set", "tags"),
        lambda rule: (
            not any(
                finds(limits.forbidden, key + literal_text(value))
                for key, value in tags(rule).items()
            )
        ),
        f"{untagged}r.set.tags.all(k, !k.matches(r'{limits.forbidden}') && "
        f"(r.set.tags[k].contains('$(') || !r.set.tags[k].matches(r'{limits.forbidden}')))",
    )
