"""Tells which fields reach a reader as response headers, and so are cached by a CDN."""

from collections.abc import Iterable

from objmeta.engine.outcomes import Result
from objmeta.policy.fields import METADATA, REDIRECT, STANDARD_HEADERS, Change

UNPURGED = "caches may keep the old headers, even past their expiry; spec.cdn purges them"


def is_sent(field: str) -> bool:
    """Returns whether the field is sent to readers as a response header."""
    return field in STANDARD_HEADERS or field == REDIRECT or field.startswith(METADATA)


def sent_fields(changes: Iterable[Change]) -> frozenset[str]:
    return frozenset(change.field for change in changes if is_sent(change.field))


def changed_for_readers(result: Result) -> frozenset[str]:
    """Returns the fields that a verified write has changed and that readers are sent."""
    return sent_fields(result.changes) - result.withheld if result.was_written else frozenset()
