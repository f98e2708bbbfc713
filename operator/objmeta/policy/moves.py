"""Follows stored values through the rules, to tell whether a removal would lose one.

A rule that sets a field from another makes a *copy*, from its *sources* to its *target*.
A copy whose source is also removed is a *move*.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from objmeta.policy import units
from objmeta.policy.fields import CONTENT_TYPE, EXPIRES, Fields


class Copy(NamedTuple):
    """One attempt of a rule to make a field's value from stored fields."""

    rule: int
    target: str
    sources: tuple[tuple[str, str | None], ...]  # with the values that the rule saw
    value: str | None  # None if the value could not be made
    fault: str | None = None  # why the value is invalid, if it is


@dataclass(frozen=True, slots=True)
class Trace:
    """What rules did with stored values while they ran."""

    copies: frozenset[Copy] = frozenset()
    read: frozenset[str] = frozenset()  # the fields whose stored value a rule was to copy
    # The sources that a rule removed, even if a later rule set them again.
    removed: frozenset[str] = frozenset()

    def __or__(self, other: "Trace") -> "Trace":
        if other is NO_TRACE or self is NO_TRACE:
            return self if other is NO_TRACE else other
        return Trace(
            self.copies | other.copies, self.read | other.read, self.removed | other.removed
        )

    def moved_fields(self) -> frozenset[str]:
        """The sources that a rule removed, and the targets that were made from them."""
        return self.removed | {
            copy.target
            for copy in self.copies
            if any(name in self.removed for name, _ in copy.sources)
        }


NO_TRACE = Trace()


class KeptSource(NamedTuple):
    """A field that the rules would remove, and that stays because its value would be lost."""

    field: str
    reason: str
    message: str


def vanished_values(start: Fields, end: Fields, trace: Trace) -> list[str]:
    """The fields that a rule read at the start, and whose value stands nowhere at the end."""
    return sorted(
        name
        for name in trace.read
        if name in start and not _survives(name, start[name], end, trace.copies)
    )


def lost_values(start: Fields, end: Fields, trace: Trace) -> list[str]:
    """Returns the fields whose value vanished by a removal.

    A value that was only overwritten is not lost: to overwrite a field is to ask for that.
    """
    vanished = vanished_values(start, end, trace)
    return [name for name in vanished if name not in end or name in trace.removed]


def _survives(field: str, value: str, end: Fields, copies: Collection[Copy]) -> bool:
    """Whether the value is in its field, or in a target that it reached through any copies."""
    places = [(field, value)]
    seen = set()
    while places:
        place = places.pop()
        if _shows(end, *place):
            return True
        seen.add(place)
        places += [
            (copy.target, copy.value)
            for copy in copies
            if copy.value is not None
            and place in copy.sources
            and (copy.target, copy.value) not in seen
        ]
    return False


def _shows(fields: Fields, name: str, value: str) -> bool:
    """Whether the field holds this value, allowing for other spellings of it."""
    if name not in fields:
        return False
    shown = fields[name].strip(" ")
    value = value.strip(" ")
    if name == EXPIRES and (moment := units.instant(value)):
        return units.instant(shown) == moment
    # `auto` may have added a charset to the type.
    return shown == value or (name == CONTENT_TYPE and shown.startswith(f"{value};"))
