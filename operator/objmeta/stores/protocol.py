"""All that the engine knows of a store."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from objmeta.policy.fields import TAGS, Change, Fields, with_changes


class Entry(NamedTuple):
    """An object as a listing shows it, or as a policy names it."""

    key: str
    size: int | None = None  # None: only a read can tell
    stamp: str = ""  # all else that the listing shows; it differs once the object is replaced
    version_id: str | None = None


class Page(NamedTuple):
    entries: list[Entry]
    token: str | None  # asks for the next page; None on the last


# Parts of an object's state that cost a request of their own. Stores may have more.
Extras = frozenset[str]
NO_EXTRAS: Extras = frozenset()
WITH_TAGS: Extras = frozenset([TAGS])


@dataclass(slots=True)
class ObjectState:
    entry: Entry
    etag: str
    size: int
    version: str | None
    fields: dict[str, str]
    headers: dict[str, str]  # of the HEAD's reply, named in lower case
    # What no policy can name, and every write must leave as it is. One whose value is empty only
    # must not vanish.
    kept: dict[str, str] = field(default_factory=dict)
    extras: Extras = NO_EXTRAS
    unreadable: tuple[str, ...] = ()  # prefixes of the names in `kept` that the store now hides


@dataclass(frozen=True, slots=True)
class Edit:
    state: ObjectState
    changes: Sequence[Change]
    is_named: Callable[[str], bool]  # whether the policy has a say on a field, changed or not

    @property
    def target(self) -> Fields:
        return with_changes(self.state.fields, self.changes)

    def touches_tags(self) -> bool:
        return any(change.field.startswith(TAGS) for change in self.changes)

    def beside_tags(self) -> list[Change]:
        return [change for change in self.changes if not change.field.startswith(TAGS)]


class Receipt(NamedTuple):
    """The store's answer to a write."""

    complete: bool = True  # False: read the object again, and write what remains
    etag: str | None = None  # set if the write gave the object a new one
    version: str | None = None  # likewise
    overtaken: bool = False  # the store says that it wrote to a later upload than was read


class Store(Protocol):
    """One bucket. Methods raise the errors of `objmeta.stores.errors`, and never retry."""

    async def locate(self) -> str:
        """A name that is equal for all the stores of one bucket. May have to log in."""

    async def list(self, prefix: str, after: str, token: str | None) -> Page:
        """A page of the keys under `prefix` that sort after `after`."""

    async def read(
        self, entry: Entry, extras: Extras = NO_EXTRAS, headers: Mapping[str, str] | None = None
    ) -> ObjectState:
        """The object's current state. `headers` are added to the HEAD."""

    async def prepare(self, edit: Edit) -> None:
        """Adds to the state what a safe write must know, or raises UnsafeChangeError."""

    async def write(self, edit: Edit) -> Receipt:
        """Takes one step of a prepared edit, with one write."""

    def hint(self, unconfirmed: Sequence[Change]) -> str | None:
        """Why the store may have accepted these changes without making them."""

    async def upload(self, key: str, content: bytes) -> None:
        """Creates an object, for the journal."""

    async def download(self, key: str) -> bytes:
        """An object's content, for the journal."""
