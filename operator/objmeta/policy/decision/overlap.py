"""Finds the policies that can affect each other on one object."""

from collections.abc import Sequence

from objmeta.policy.fields import CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_TYPE
from objmeta.policy.intent import Intent

_USED_BY_READ_CONTENT = (CONTENT_TYPE, CONTENT_ENCODING, CONTENT_DISPOSITION)


def related_policies(ours: Intent, higher: Sequence[Intent]) -> list[int]:
    """The positions of the higher policies that share a field with ours, or with one that does."""
    related: list[int] = []
    to_visit = [ours]
    while to_visit:
        intent = to_visit.pop()
        for position, other in enumerate(higher):
            if position not in related and (_affects(intent, other) or _affects(other, intent)):
                related.append(position)
                to_visit.append(other)
    return sorted(related)


def may_use(intent: Intent, field: str) -> bool:
    """Whether the policy may read or write the field."""
    return intent.names(field) or field in _used_fields(intent)


def _affects(writer: Intent, other: Intent) -> bool:
    used = _used_fields(other)
    if writer.reads_content and not used.isdisjoint((CONTENT_TYPE, CONTENT_ENCODING)):
        return True
    return any(map(writer.names, used)) or bool(writer.swept & other.swept)


def _used_fields(intent: Intent) -> set[str]:
    used = {*intent.wanted, *intent.consulted}
    if intent.reads_content:
        used.update(_USED_BY_READ_CONTENT)
    if CONTENT_TYPE in intent.wanted:
        used.add(CONTENT_ENCODING)  # `auto` chooses the type by the encoding.
    return used
