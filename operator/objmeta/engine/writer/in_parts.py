"""Copies an object onto itself in parts, and leaves no upload open."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from objmeta.engine.connection import Connection, LongCopy
from objmeta.engine.journal import Journal
from objmeta.engine.outcomes import CONCURRENT_UPLOAD, STOPPED
from objmeta.engine.tasks import task_group
from objmeta.engine.writer.leases import leased
from objmeta.engine.writer.verdict import side_effects
from objmeta.policy.providers import Provider
from objmeta.stores.capabilities import uploads_of
from objmeta.stores.errors import StoreError, TransientError
from objmeta.stores.protocol import CONTENT, Edit, Part, Receipt

T = TypeVar("T")
_STOP_POLL_SECONDS = 0.2


async def copy_in_parts(
    connection: Connection,
    edit: Edit,
    provider: Provider,
    journal: Journal | None,
    progress: LongCopy,
    must_stop: Callable[[], bool],
) -> Receipt:
    """Makes the edit by a multipart copy, and gives up as soon as `must_stop` returns True.

    Readers see no change until the last call completes the upload, so stopping is always safe.
    """
    state = edit.state

    async def begin_and_copy_parts() -> tuple[str, Sequence[str]]:
        parts = await connection.call(lambda store: uploads_of(store).parts_of(state))
        upload = await lease.begin(edit)
        if journal:
            await journal.record(state, (), upload_id=upload)
        return upload, await _copy_parts(connection, edit, upload, parts, progress)

    async with leased(connection, state.entry.key) as lease:
        upload, copied = await _run_unless_stopped(must_stop, begin_and_copy_parts())
        await _check_unchanged(connection, edit, provider)
        return await connection.attempt(lambda s: uploads_of(s).complete(state, upload, copied))


async def _copy_parts(
    connection: Connection, edit: Edit, upload: str, parts: Sequence[Part], progress: LongCopy
) -> list[str]:
    """Copies the parts concurrently, and returns what `complete` needs for each, in order."""
    waiting = iter(parts)
    copied: dict[int, str] = {}
    progress.copied = 0

    async def copy(part: Part) -> str:
        try:
            return await connection.call(
                lambda s: uploads_of(s).copy_part(edit.state, upload, part)
            )
        except TransientError as error:
            # The part has had its retries. A transient error would restart the whole copy.
            raise error.recast(StoreError) from None

    async def work() -> None:
        for part in waiting:
            copied[part.number] = await copy(part)
            progress.copied = (progress.copied or 0) + part.size

    async with task_group() as tasks:
        for _ in range(connection.pacer.parts_at_once()):
            tasks.create_task(work())
    return [copied[part.number] for part in parts]


async def _check_unchanged(connection: Connection, edit: Edit, provider: Provider) -> None:
    """Reads the object again, and raises if it has changed during the copy.

    A copy's conditions do not detect a change of tags. On some servers they do not even detect an
    upload or a deletion.
    """
    state = edit.state
    now = await connection.call(lambda store: store.read(state.entry, state.extras - {CONTENT}))
    if (now.etag, now.version) != (state.etag, state.version):
        raise StoreError(CONCURRENT_UPLOAD, "the object was uploaded again during the copy")
    if side_effects(edit, now, provider):
        raise TransientError("ConcurrentEdit", "its metadata keeps changing during the copy")


async def _run_unless_stopped(must_stop: Callable[[], bool], work: Awaitable[T]) -> T:
    """Awaits `work`, but cancels it and raises StoreError once `must_stop` returns True."""
    task = asyncio.ensure_future(work)
    try:
        while not task.done():
            if must_stop():
                raise StoreError(STOPPED, "the copy was given up, and the object is as it was")
            await asyncio.wait([task], timeout=_STOP_POLL_SECONDS)
        return task.result()
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
