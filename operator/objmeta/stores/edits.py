"""An edit as a store is given it, and the store's answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from types import MappingProxyType
from typing import NamedTuple

from objmeta.policy.fields import TAGS, Change, Fields, with_changes
from objmeta.stores.objects import COPY_ATTRIBUTES, ObjectState

SMALLEST_PART = 5 * 2**20  # Only the last part of a multipart upload may be smaller.


class ObservedQuirks(NamedTuple):
    """What earlier edits of the same kind have shown of the store."""

    renews_etag: bool = False  # A copy gets a new ETag, though its content is the same.
    defaults: Fields = MappingProxyType({})  # It shows these for an object that lacks the fields.


Lessons = ObservedQuirks  # `Edit` was released with this name in a default.


@dataclass(frozen=True, slots=True)
class Edit:
    """Changes to one object, with the read that they are based on."""

    state: ObjectState
    changes: Sequence[Change]
    is_named: Callable[[str], bool]  # tells whether the policy names a field, changed or not
    consulted: frozenset[str] = frozenset()  # The rules chose the changes by these fields.
    in_parts: bool = False  # The copy is made through `Uploads`, and not by `ObjectStore.write`.
    lessons: ObservedQuirks = Lessons()  # noqa: RUF009
    calls: Sequence[Sequence[Change]] = ()  # the changes in the order of their calls, if it matters
    # Of the changes that were made before a failure, this gives those that must not stay.
    to_take_back: Callable[[Sequence[Change]], Sequence[Change]] | None = None

    @property
    def target(self) -> Fields:
        """All the fields that the object is to have."""
        return with_changes(self.state.fields, self.changes)

    @property
    def is_copy(self) -> bool:
        """Whether the object is copied onto itself. That is known once the edit is prepared."""
        return COPY_ATTRIBUTES in self.state.extras and not all(
            change.field.startswith(self.state.restorable) for change in self.changes
        )

    def stages(self) -> list[Sequence[Change]]:
        """The changes to give the store, one list after another.

        Given tags and other fields together, a store writes the tags first.
        """
        stages: list[Sequence[Change]] = []
        for call in self.calls:
            if stages and not call[0].field.startswith(TAGS):
                stages[-1] = sorted([*stages[-1], *call])
            else:
                stages.append(call)
        return stages or [self.changes]

    def touches_tags(self) -> bool:
        return any(change.field.startswith(TAGS) for change in self.changes)

    def beside_tags(self) -> list[Change]:
        return [change for change in self.changes if not change.field.startswith(TAGS)]


class Receipt(NamedTuple):
    """The store's answer to a write. It proves nothing until the object has been read again."""

    complete: bool = True  # If it is False, more calls are needed for the remaining changes.
    etag: str | None = None  # A copy names its ETag, or leaves this empty if the reply has none.
    version: str | None = None  # A write that made a new version names it.
    overtaken: bool = False  # The store says that it wrote to a later upload than was read.


class Rehearsal(Enum):
    """Whether an edit is to be tried on a twin first."""

    NEEDLESS = auto()
    WANTED = auto()
    REQUIRED = auto()  # The server is known to harm some such objects.


class Part(NamedTuple):
    """A range of an object's bytes, for a copy in parts."""

    number: int  # The first part is 1.
    start: int
    size: int
