"""What a store may offer beyond `ObjectStore`, each as a protocol of its own.

A store that lacks one still works for everything that does not need it.
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from objmeta.stores.description import Description, Observation
from objmeta.stores.edits import Edit, Part, Receipt, Rehearsal
from objmeta.stores.errors import UNSUPPORTED, StoreError
from objmeta.stores.objects import ObjectState


@runtime_checkable
class Files(Protocol):
    """Stores small objects of objmeta's own: a journal's batches, and leases."""

    async def upload(self, key: str, content: bytes) -> None:
        """Creates the object, or replaces it."""

    async def download(self, key: str) -> bytes:
        """Returns the object's whole content."""


@runtime_checkable
class ScratchObjects(Protocol):
    """Makes and deletes the objects on which rehearsals and the doctor try edits."""

    async def may_discard(self, key: str) -> bool:
        """Whether an object with this key could be deleted without trace. It does not exist yet."""

    async def create_scratch(self, key: str, content: bytes, like: ObjectState) -> None:
        """Uploads an object that is as much like the other as it can be, but never locked."""

    async def discard(self, key: str) -> None:
        """Deletes a scratch object, with all its versions."""


@runtime_checkable
class Rehearsals(Protocol):
    """A store whose edits are copies says which of them are to be tried on a twin first."""

    async def rehearsal(self, edit: Edit) -> Rehearsal:
        """Called for a prepared edit that is a copy. It may read settings, and writes nothing."""


@runtime_checkable
class Repairs(Protocol):
    """A store whose reads name `restorable` values can set those by calls of their own."""

    async def put_back(self, edit: Edit) -> None:
        """Makes the edit's changes to tags, locks and grants. It is safe to repeat."""


@runtime_checkable
class Diagnostics(Protocol):
    """Answers the questions of `objmeta doctor`."""

    async def describe(self) -> Description:
        """Tells what kind of server this is, and how the bucket is set up. It writes nothing."""

    async def experiment(self, scratch: ObjectState) -> Sequence[Observation]:
        """Sends a scratch object the calls whose effect objmeta does not rely on."""


class Uploads(Protocol):
    """The calls that copy an object onto itself in parts. A store has them as `uploads`."""

    async def parts_of(self, state: ObjectState) -> Sequence[Part]:
        """The parts to copy. They are those of the upload if known, so that the ETag stays."""

    async def begin(self, edit: Edit) -> str:
        """Starts an upload that has all the fields that the object is to have. Returns its id."""

    async def copy_part(self, state: ObjectState, upload: str, part: Part) -> str:
        """Copies one part, and returns what `complete` needs to know of it."""

    async def complete(self, state: ObjectState, upload: str, parts: Sequence[str]) -> Receipt:
        """Replaces the object with the copied parts."""

    async def abort(self, key: str, upload: str) -> None:
        """Drops the upload. It is safe to repeat, and after `complete`."""

    async def open_on(self, key: str) -> Sequence[str]:
        """Returns the ids of the key's unfinished uploads, whoever began them."""

    async def has_parts(self, key: str, upload: str) -> bool:
        """Whether any part has been stored in the upload."""

    async def is_guarded(self, scratch: Edit) -> bool:
        """Whether a copy would notice an upload between two parts. It may spoil the object."""


def as_files(store: object) -> Files:
    if not isinstance(store, Files):
        raise _lacks("keep a journal")
    return store


def as_scratch_objects(store: object) -> ScratchObjects:
    if not isinstance(store, ScratchObjects):
        raise _lacks("make scratch objects")
    return store


def as_repairs(store: object) -> Repairs:
    if not isinstance(store, Repairs):
        raise _lacks("put tags, locks or grants back")
    return store


def as_diagnostics(store: object) -> Diagnostics:
    if not isinstance(store, Diagnostics):
        raise _lacks("be examined")
    return store


def uploads_of(store: object) -> Uploads:
    uploads: Uploads | None = getattr(store, "uploads", None)
    if not uploads:
        raise _lacks("copy in parts")
    return uploads


async def rehearsal_for(store: object, edit: Edit) -> Rehearsal:
    """A store that says nothing of rehearsals needs none."""
    return await store.rehearsal(edit) if isinstance(store, Rehearsals) else Rehearsal.NEEDLESS


def _lacks(ability: str) -> StoreError:
    return StoreError(UNSUPPORTED, f"this kind of store cannot {ability}")
