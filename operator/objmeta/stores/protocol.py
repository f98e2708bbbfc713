"""What every store must do, and the types that the engine and the stores share.

`capabilities` has what a store may offer beyond that.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

from objmeta.policy.fields import Change
from objmeta.stores.capabilities import (
    Diagnostics,
    Files,
    Rehearsals,
    Repairs,
    ScratchObjects,
    Uploads,
)
from objmeta.stores.credentials import Credentials
from objmeta.stores.edits import SMALLEST_PART, Edit, ObservedQuirks, Part, Receipt, Rehearsal
from objmeta.stores.edits import ObservedQuirks as Lessons
from objmeta.stores.objects import (
    CONTENT,
    CONTENT_UNREADABLE,
    COPY_ATTRIBUTES,
    FULL_PAGE,
    NO_EXTRAS,
    WITH_TAGS,
    Entry,
    Extras,
    ObjectState,
    Page,
    Sample,
)

__all__ = [
    "BELONGINGS", "CONTENT", "CONTENT_UNREADABLE", "COPY_ATTRIBUTES", "FULL_PAGE", "NO_EXTRAS",
    "SMALLEST_PART", "WITH_TAGS", "Edit", "Entry", "Extras", "Lessons", "ObjectState",
    "ObjectStore", "ObservedQuirks", "Page", "Part", "Receipt", "Rehearsal", "Sample", "Store",
    "Uploads",
]  # fmt: skip


class ObjectStore(Protocol):
    """Lists, reads and edits the objects of one bucket.

    Its methods raise the errors of `objmeta.stores.errors`, and never retry: the engine does.
    """

    async def locate(self) -> str:
        """Returns an address that is the same for every store of this bucket. It may log in."""

    def renew(self, credentials: Credentials) -> None:
        """Called with newer keys of the same identity. The store keeps what it has learnt."""

    async def list(
        self, prefix: str, after: str, token: str | None, limit: int = FULL_PAGE
    ) -> Page:
        """Returns a page of the keys under `prefix` that sort after `after`."""

    async def read(
        self, entry: Entry, extras: Extras = NO_EXTRAS, headers: Mapping[str, str] | None = None
    ) -> ObjectState:
        """Returns the object's current state. `headers` are added to the HEAD."""

    async def first_bytes(self, state: ObjectState) -> bytes | None:
        """Reads the start of the content, with one request at most.

        Returns None if the object is archived, or the bytes may not be the stored ones.
        """

    async def prepare(self, edit: Edit) -> None:
        """Called before each write, and in a dry run. It writes nothing.

        It adds to the edit's state what a safe write must know, or raises UnsafeChangeError.
        """

    async def caveats(self, edit: Edit) -> Sequence[str]:
        """Returns what a person should know of a prepared edit that is safe to make."""

    async def write(self, edit: Edit) -> Receipt:
        """Makes as much of a prepared edit as one call can, and any changes of tags first."""

    def hint(self, unconfirmed: Sequence[Change]) -> str | None:
        """Says why the store may have accepted these changes without making them."""


# Released names, which programs may still use.

BELONGINGS = COPY_ATTRIBUTES


class Store(ObjectStore, Files, ScratchObjects, Rehearsals, Repairs, Diagnostics, Protocol):
    """A store with every capability."""

    @property
    def uploads(self) -> Uploads | None:
        """It is None where no edit is a copy."""
