"""What a policy wants of one object, and how far the object is from that."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from objmeta.policy import units
from objmeta.policy.fields import CONTENT_TYPE, EXPIRES, TAGS, Change, Fields, group_of
from objmeta.policy.providers import Provider


@dataclass(frozen=True, slots=True)
class Within:
    """An expiry that is no further away than this."""

    seconds: int


@dataclass(frozen=True, slots=True)
class MediaType:
    """A content type with any parameters: an extension says nothing of the charset."""

    name: str


# None: the field is to be absent.
Wanted = str | Within | MediaType | None


@dataclass(slots=True)
class Intent:
    provider: Provider
    wanted: dict[str, Wanted] = field(default_factory=dict)
    # Groups whose members are to be absent unless `wanted` names them.
    swept: frozenset[str] = frozenset()

    def names(self, name: str) -> bool:
        return name in self.wanted or group_of(name) in self.swept

    @property
    def names_tags(self) -> bool:
        return TAGS in self.swept or any(name.startswith(TAGS) for name in self.wanted)

    def drift(self, fields: Fields, now: float) -> list[Change]:
        """The changes that would make the fields as wanted, in order of name."""
        changes = [
            Change(name, fields.get(name), _value(wanted, now))
            for name, wanted in self._stances(fields)
            if fields.get(name) != wanted and not self._holds(name, fields.get(name), wanted, now)
        ]
        changes.sort()
        return changes

    def disputes(self, other: "Intent") -> set[str]:
        """The fields that both name, and that cannot satisfy both."""
        return {
            name
            for name in self.wanted.keys() | other.wanted.keys()
            if self.names(name)
            and other.names(name)
            and not agree(self.wanted.get(name), other.wanted.get(name))
        }

    def _stances(self, fields: Fields) -> Iterator[tuple[str, Wanted]]:
        yield from self.wanted.items()
        if self.swept:
            for name in fields:
                if name not in self.wanted and group_of(name) in self.swept:
                    yield name, None

    def _holds(self, name: str, actual: str | None, wanted: Wanted, now: float) -> bool:
        if actual is None:
            return wanted is None
        if isinstance(wanted, Within):
            return actual <= units.rfc_3339(now + wanted.seconds)
        if isinstance(wanted, MediaType):
            return _media_type(actual) == wanted.name
        return same_value(name, actual, wanted, self.provider)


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
    for loose, exact in ((ours, theirs), (theirs, ours)):
        if isinstance(loose, MediaType) and isinstance(exact, str):
            return _media_type(exact) == loose.name
    return ours == theirs


def _media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def _value(wanted: Wanted, now: float) -> str | None:
    if isinstance(wanted, Within):
        return units.rfc_3339(now + wanted.seconds)
    return wanted.name if isinstance(wanted, MediaType) else wanted
