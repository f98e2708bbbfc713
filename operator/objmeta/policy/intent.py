"""Describes what a policy wants of one object, and how far the object is from that."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

from objmeta.policy import units
from objmeta.policy.auto import AutoType, media_type
from objmeta.policy.content import POSSIBLE_FACTS
from objmeta.policy.fields import (
    CONTENT_ENCODING,
    CONTENT_TYPE,
    EXPIRES,
    TAGS,
    Change,
    Fields,
    group_of,
)
from objmeta.policy.moves import NO_TRACE, KeptSource, Trace
from objmeta.policy.providers import Provider


@dataclass(frozen=True, slots=True)
class Within:
    """An expiry that is no further away than this."""

    seconds: int


@dataclass(frozen=True, slots=True)
class MediaType:
    """A content type with any parameters: an extension says nothing of the charset."""

    name: str


# What a rule can want of a field. None means that the field is to be absent.
Wanted = str | Within | MediaType | AutoType | None


@dataclass(slots=True)
class Intent:
    """What a policy's rules want of one key.

    If the rules look at the object, `wanted` is only an outline, made as if every condition held.
    `settled` then returns the exact intent for the object's fields.
    """

    provider: Provider
    wanted: dict[str, Wanted] = field(default_factory=dict)
    # Groups whose members are to be absent unless `wanted` names them.
    swept: frozenset[str] = frozenset()
    rules: list[int] = field(default_factory=list)  # indexes of the rules that match key and size
    # The fields that those rules read, in a condition or in a variable.
    consulted: frozenset[str] = frozenset()
    # Computes the settled intent. It is None if no rule looks at the object.
    settle: Callable[[Fields, float], "Intent"] | None = None
    # The fields that the rules would keep changing for ever. A settled intent that has any wants
    # nothing.
    unstable: frozenset[str] = frozenset()
    # A (field, fault) pair for each value that is invalid, and so is not written.
    withheld: tuple[tuple[str, str], ...] = ()
    # A (target, source) pair for each field whose value is made from a stored field.
    sources: tuple[tuple[str, str], ...] = ()
    spared: frozenset[str] = frozenset()  # the names of the `kept_sources`
    reads_content: bool = False  # whether the object's first bytes may matter
    # A settled intent says which sources stay for the sake of their values, and what was copied.
    kept_sources: tuple[KeptSource, ...] = ()
    trace: Trace = NO_TRACE
    # Answers `may_remove` for rules with conditions, where a later rule can hide a removal from
    # `wanted`.
    any_rule_removes: Callable[[str], bool] | None = None

    def settled(self, fields: Fields, now: float) -> "Intent":
        """What is wanted of an object that has these fields."""
        return self.settle(fields, now) if self.settle else self

    def needs_content(self, fields: Fields, now: float) -> bool:
        """Whether the first bytes could change what is wanted."""
        if not self.reads_content:
            return False
        by_name = self.drift(fields, now)
        return any(self.drift({**fields, **facts}, now) != by_name for facts in POSSIBLE_FACTS)

    def names(self, name: str) -> bool:
        """Whether the intent sets or removes the field, by name or with its whole group."""
        return name in self.wanted or group_of(name) in self.swept

    def may_remove(self, name: str) -> bool:
        """Whether the field is removed from at least some objects with this key."""
        if self.any_rule_removes:
            return self.any_rule_removes(name)
        return self.names(name) and self.wanted.get(name) is None

    @property
    def names_tags(self) -> bool:
        """Whether the rules set, remove or read any tag."""
        return _any_is_tag(*self.wanted, *self.consulted, *self.swept)

    def drift(self, fields: Fields, now: float) -> list[Change]:
        """The changes that would make the fields as wanted, in order of name."""
        if self.settle:
            return self.settle(fields, now).drift(fields, now)
        if not self.swept and self.wanted.items() <= fields.items():
            return []  # Most objects are in sync, and take this fast path.
        changes = [
            Change(name, actual, value)
            for name, wanted in self._wanted_items(fields)
            if (actual := fields.get(name)) != wanted
            and (value := self._outcome(name, wanted, fields, now)) != actual
        ]
        changes.sort()
        return changes

    def outcome(self, name: str, fields: Fields, now: float) -> str | None:
        """The value that one field would be left with."""
        if not self.names(name):
            return fields.get(name)
        return self._outcome(name, self.wanted.get(name), fields, now)

    def disputes(self, other: "Intent") -> set[str]:
        """The fields that both name, and that cannot satisfy both."""
        return {
            name
            for name in self.wanted.keys() | other.wanted.keys()
            if self.names(name)
            and other.names(name)
            and not agree(self.wanted.get(name), other.wanted.get(name))
        }

    def _wanted_items(self, fields: Fields) -> Iterator[tuple[str, Wanted]]:
        """Yields the items of `wanted`, then None for each other field of a swept group."""
        yield from self.wanted.items()
        if self.swept:
            for name in fields:
                if name not in self.wanted and group_of(name) in self.swept:
                    yield name, None

    def _outcome(self, name: str, wanted: Wanted, fields: Fields, now: float) -> str | None:
        actual = fields.get(name)
        if isinstance(wanted, AutoType):
            return wanted.resolve(actual, self.outcome(CONTENT_ENCODING, fields, now))
        if isinstance(wanted, Within):
            latest = units.rfc_3339(now + wanted.seconds)
            return min(actual or latest, latest)
        if isinstance(wanted, MediaType):
            return actual if media_type(actual) == wanted.name else wanted.name
        return actual if same_value(name, actual, wanted, self.provider) else wanted


@lru_cache(maxsize=1024)
def _any_is_tag(*names: str) -> bool:
    return any(name.startswith(TAGS) for name in names)


def same_value(name: str, actual: str | None, wanted: str | None, provider: Provider) -> bool:
    """Whether a store that shows `actual` holds `wanted`."""
    if actual is None:
        return wanted is None
    if wanted is None:
        return name == CONTENT_TYPE and actual in provider.blank_content_types
    if name == EXPIRES and (moment := units.instant(wanted)):
        return units.instant(actual) == moment
    return actual.strip(" ") == wanted.strip(" ")


def agree(ours: Wanted, theirs: Wanted) -> bool:
    """Whether two wanted values for one field are compatible."""
    for loose, other in ((ours, theirs), (theirs, ours)):
        if isinstance(loose, MediaType) and isinstance(other, str):
            return media_type(other) == loose.name
        if isinstance(loose, AutoType) and isinstance(other, str):
            return loose.resolve(other, None) == other
        if isinstance(loose, AutoType) and isinstance(other, AutoType):
            return loose.declared == other.declared or None in (loose.declared, other.declared)
    return ours == theirs
