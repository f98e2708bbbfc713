"""All that the engine knows of a store."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from types import MappingProxyType
from typing import NamedTuple, Protocol

from objmeta.policy.fields import TAGS, Change, Fields, with_changes
from objmeta.stores.credentials import Credentials
from objmeta.stores.description import Description, Observation

FULL_PAGE = 1000
SMALLEST_PART = 5 * 2**20  # of a multipart upload, but for its last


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
COPY_ATTRIBUTES = (
    "belongings"  # all that a copy could drop. `prepare` adds it if the edit is a copy.
)
CONTENT = "content"

CONTENT_UNREADABLE = "ContentUnreadable"


class Sample(NamedTuple):
    """The first and last bytes of an object."""

    digest: str  # empty if the store fails to give them
    is_whole: bool = False
    wrong_checksums: frozenset[str] = frozenset()  # stored ones that the whole content belies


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
    etag_is_digest: bool = True  # so that the same content has the same ETag after a copy
    checksums: dict[str, str] = field(default_factory=dict)  # of the whole content
    sample: Sample | None = None  # with CONTENT, unless the object is archived
    # The rest but the last two are known with COPY_ATTRIBUTES.
    traits: frozenset[str] = frozenset()  # what else could make the store treat it otherwise
    unknown_headers: frozenset[str] = frozenset()  # which we can neither set nor call harmless
    grants: tuple[str, ...] = ()  # the names in `kept` that make up its ACL
    is_shared: bool = False  # with others than its owner
    restorable: tuple[str, ...] = ()  # prefixes of the names that `put_back` can restore
    fragile: tuple[str, ...] = ()  # of those, the ones that this server is known to drop
    owner: str = ""
    advancing: tuple[str, ...] = ()  # times in `kept` that move forward by themselves
    lacks_tagging: bool = False  # known with the tags
    parts: int = 0  # how many it was uploaded in; 0 for one request
    is_large: bool = False  # so that a copy is long, and may have to be made in parts
    is_link: bool = False
    facts: Fields | None = None  # what its first bytes and its row in a table have shown

    @property
    def values(self) -> dict[str, str]:
        return self.fields | self.kept

    @property
    def seen(self) -> Fields:
        """All that the rules may look at."""
        return {**self.fields, **self.facts} if self.facts else self.fields


class ObservedQuirks(NamedTuple):
    """What edits of the same kind have shown of the store."""

    renews_etag: bool = False  # of content that stays the same
    defaults: Fields = MappingProxyType({})  # what it shows for an object that has no such field


# This is the released name, and `Edit` was released with it as a default.
from objmeta.stores.protocol import ObservedQuirks as Lessons  # noqa: E402


@dataclass(frozen=True, slots=True)
class Edit:
    state: ObjectState
    changes: Sequence[Change]
    is_named: Callable[[str], bool]  # whether the policy has a say on a field, changed or not
    consulted: frozenset[str] = frozenset()  # the fields by which the rules chose these changes
    in_parts: bool = False  # the copy is made through `Uploads`, and not by `Store.write`
    lessons: ObservedQuirks = Lessons()  # noqa: RUF009
    calls: Sequence[Sequence[Change]] = ()  # the changes in the order of their calls, if it matters
    # Of the changes that were made before a failure, this gives those that must not stay.
    to_take_back: Callable[[Sequence[Change]], Sequence[Change]] | None = None

    @property
    def target(self) -> Fields:
        return with_changes(self.state.fields, self.changes)

    @property
    def is_copy(self) -> bool:
        """Known once the edit is prepared."""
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
    """The store's answer to a write."""

    complete: bool = True  # False: read the object again, and write what remains
    etag: str | None = None  # set if the write gave the object a new one
    version: str | None = None  # likewise
    overtaken: bool = False  # the store says that it wrote to a later upload than was read


class Rehearsal(Enum):
    """Whether an edit is to be tried on a twin first."""

    NEEDLESS = auto()
    WANTED = auto()
    REQUIRED = auto()  # the server is known to harm some such objects


class Part(NamedTuple):
    number: int  # from 1
    start: int
    size: int


class Uploads(Protocol):
    """The calls of a multipart copy of an object onto itself."""

    async def parts_of(self, state: ObjectState) -> Sequence[Part]:
        """As it was uploaded, where that can be learnt, so that the ETag stays."""

    async def begin(self, edit: Edit) -> str:
        """The id of an upload that carries all that the object is to have."""

    async def copy_part(self, state: ObjectState, upload: str, part: Part) -> str:
        """What `complete` needs of the part."""

    async def complete(self, state: ObjectState, upload: str, parts: Sequence[str]) -> Receipt: ...

    async def abort(self, key: str, upload: str) -> None:
        """Safe to repeat, and after `complete`."""

    async def open_on(self, key: str) -> Sequence[str]:
        """The ids of the key's unfinished uploads, whoever began them."""

    async def has_parts(self, key: str, upload: str) -> bool: ...

    async def is_guarded(self, scratch: Edit) -> bool:
        """Whether a copy would notice an upload between two of its parts. May spoil the object."""


class Store(Protocol):
    """One bucket. Methods raise the errors of `objmeta.stores.errors`, and never retry."""

    @property
    def uploads(self) -> Uploads | None:
        """None where no edit is a copy."""

    async def locate(self) -> str:
        """A name that is equal for all the stores of one bucket. May have to log in."""

    def renew(self, credentials: Credentials) -> None:
        """Signs with newer keys of the same identity, and keeps what it has learnt."""

    async def list(
        self, prefix: str, after: str, token: str | None, limit: int = FULL_PAGE
    ) -> Page:
        """A page of the keys under `prefix` that sort after `after`."""

    async def read(
        self, entry: Entry, extras: Extras = NO_EXTRAS, headers: Mapping[str, str] | None = None
    ) -> ObjectState:
        """The object's current state. `headers` are added to the HEAD."""

    async def first_bytes(self, state: ObjectState) -> bytes | None:
        """With one request at most. None if it is archived, or they may not be the stored ones."""

    async def prepare(self, edit: Edit) -> None:
        """Adds to the state what a safe write must know, or raises UnsafeChangeError."""

    async def write(self, edit: Edit) -> Receipt:
        """Takes one step of a prepared edit, with one write."""

    async def put_back(self, edit: Edit) -> None:
        """Makes changes to restorable names, each by a call of its own. Safe to repeat."""

    async def caveats(self, edit: Edit) -> Sequence[str]:
        """What a person should know of a prepared edit that is safe to make."""

    async def rehearsal(self, edit: Edit) -> Rehearsal:
        """Writes nothing."""

    def hint(self, unconfirmed: Sequence[Change]) -> str | None:
        """Why the store may have accepted these changes without making them."""

    async def upload(self, key: str, content: bytes) -> None:
        """Creates an object, for the journal or a lease."""

    async def download(self, key: str) -> bytes:
        """An object's content, likewise."""

    async def may_discard(self, key: str) -> bool:
        """Whether a scratch object could be deleted without trace. The key does not exist."""

    async def create_scratch(self, key: str, content: bytes, like: ObjectState) -> None:
        """Uploads an object that is as much like the other as it can be, but never locked."""

    async def discard(self, key: str) -> None:
        """Deletes a scratch object, with all its versions."""

    async def describe(self) -> Description:
        """Writes nothing."""

    async def experiment(self, scratch: ObjectState) -> Sequence[Observation]:
        """Sends a scratch object the calls whose effect objmeta does not rely on."""


# Released names, which programs may still use.
BELONGINGS = COPY_ATTRIBUTES
