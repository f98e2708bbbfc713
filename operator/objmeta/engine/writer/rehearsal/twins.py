"""Tries an edit on a twin: a scratch object like the real one, with made-up content."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.tasks import uninterrupted
from objmeta.engine.writer import LossError, NotConvergingError, Writer
from objmeta.policy import units
from objmeta.policy.fields import Change
from objmeta.policy.providers import Provider
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.scratch import SCRATCH_MARK, is_scratch, scratch_key
from objmeta.stores.errors import BucketError, StoreError
from objmeta.stores.protocol import CONTENT, Edit, Entry, ObjectState

_ABANDONED_AFTER = timedelta(hours=1)  # A younger one may be in use by another run.
_LARGEST_TWIN = 256 * 2**10
_LINE = b"objmeta made this scratch object to try the store out, and deletes it again.\n"


class Outcome(NamedTuple):
    harm: str | None = None
    renews_etag: bool = False


def made_up_content(size: int) -> bytes:
    """It compresses well, as a server that compresses acts otherwise on what does not."""
    return (_LINE * (size // len(_LINE) + 1))[:size]


@asynccontextmanager
async def scratch_object(
    connection: Connection, key: str, content: bytes, like: ObjectState
) -> AsyncIterator[Entry]:
    """For a key that `may_discard` has allowed."""
    try:
        await uninterrupted(connection.call(lambda store: store.create_scratch(key, content, like)))
        yield Entry(key, len(content))
    finally:
        await uninterrupted(_discard(connection, key))


async def rehearse(connection: Connection, provider: Provider, edit: Edit) -> Outcome | None:
    """None if the credentials do not allow it. Raises StoreError if the store refuses the edit."""
    original, key = edit.state, scratch_key(edit.state.entry.key)
    if not await connection.call(lambda store: store.may_discard(key)):
        return None
    content = made_up_content(min(original.size, _LARGEST_TWIN))
    extras = original.extras | {CONTENT}
    try:
        async with scratch_object(connection, key, content, original) as entry:
            twin = await connection.call(lambda store: store.read(entry, extras))
            if differences := _differences(original, twin):
                return Outcome(
                    f"it differs in {', '.join(differences)} from an upload like it, so objmeta "
                    "cannot tell what a copy would do to it"
                )
            return await _try(Writer(connection, provider, None), edit, twin)
    except StoreError as error:
        if error.reason == "AccessDenied" and not isinstance(error, BucketError):
            return None
        raise


async def _try(writer: Writer, edit: Edit, twin: ObjectState) -> Outcome:
    changes = [
        Change(field, twin.fields.get(field), wanted)
        for field, _, wanted in edit.changes
        if not field.startswith(twin.restorable)  # Those take no copy.
    ]
    rehearsed = replace(edit, state=twin, changes=changes)
    try:
        await writer.prepare(rehearsed)
        after = await writer.carry_out(rehearsed)
    except NotConvergingError as error:
        after = error.state
    except LossError as error:
        return Outcome(f"the same edit harmed a scratch twin: {error.message}")
    return Outcome(renews_etag=after.etag != twin.etag)


def _differences(original: ObjectState, twin: ObjectState) -> list[str]:
    """Either way round: a twin that is stored otherwise foretells nothing."""
    ours, theirs = ({name for name, text in s.kept.items() if text} for s in (original, twin))
    unlike = (original.fields.keys() - twin.fields.keys()) | (ours ^ theirs)
    unlike |= original.unknown_headers ^ twin.unknown_headers
    return sorted(name for name in unlike if not name.startswith(original.restorable))


async def _discard(connection: Connection, key: str) -> None:
    try:
        await connection.call(lambda store: store.discard(key))
    except BucketError:
        raise
    except StoreError as error:
        raise StoreError("ScratchLeft", f"cannot delete {key}: {error.message}") from None


async def clear_if_abandoned(connection: Connection, entry: Entry) -> bool:
    """A scratch object that a killed run has left. Returns whether it is gone."""
    try:
        head = (await connection.call(lambda store: store.read(entry))).headers
        made = units.instant(head.get("last-modified", ""))
        now = units.instant(head.get("date", "")) or datetime.now(UTC)
        if made and now - made > _ABANDONED_AFTER:
            await connection.call(lambda store: store.discard(entry.key))
            return True
    except BucketError:
        raise
    except StoreError:
        pass  # It harms nothing, and the next pass tries again.
    return False


async def clear_unlisted(connection: Connection, rulebook: Rulebook) -> bool:
    """Those that the policy's listing misses, as `assets/app` does. True if none is left."""
    starts = [name.key for name in rulebook.spec.named_objects] or rulebook.prefixes()
    folders = {start[: start.rfind("/") + 1] for start in starts if start.rpartition("/")[2]}
    are_gone = []
    with suppress(StoreError):  # A policy that names its objects need not have the right to list.
        async for page in listing.pages(connection, sorted(f + SCRATCH_MARK for f in folders)):
            are_gone += [await clear_if_abandoned(connection, e) for e in page if is_scratch(e.key)]
    return all(are_gone)
