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
_LOOK_EVERY = 0.2


async def copy_in_parts(
    connection: Connection,
    edit: Edit,
    provider: Provider,
    journal: Journal | None,
    progress: LongCopy,
    must_stop: Callable[[], bool],
) -> Receipt:
    """Nothing that a reader sees changes before the last call, so it can stop at any time."""
    state = edit.state

    async def all_but_the_last_call() -> tuple[str, Sequence[str]]:
        parts = await connection.call(lambda store: uploads_of(store).parts_of(state))
        upload = await lease.begin(edit)
        if journal:
            await journal.record(state, (), upload_id=upload)
        return upload, await _copy_parts(connection, edit, upload, parts, progress)

    async with leased(connection, state.entry.key) as lease:
        upload, copied = await _unless(must_stop, all_but_the_last_call())
        await _check_unchanged(connection, edit, provider)
        return await connection.attempt(lambda s: uploads_of(s).complete(state, upload, copied))


async def _copy_parts(
    connection: Connection, edit: Edit, upload: str, parts: Sequence[Part], progress: LongCopy
) -> list[str]:
    waiting, copied, progress.copied = iter(parts), {}, 0

    async def copy(part: Part) -> str:
        try:
            return await connection.call(
                lambda s: uploads_of(s).copy_part(edit.state, upload, part)
            )
        except TransientError as error:  # It has had its attempts, and is no reason to start over.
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
    """No condition sees a change of tags, and some servers see not even an upload or a deletion."""
    state = edit.state
    now = await connection.call(lambda store: store.read(state.entry, state.extras - {CONTENT}))
    if (now.etag, now.version) != (state.etag, state.version):
        raise StoreError(CONCURRENT_UPLOAD, "the object was uploaded again during the copy")
    if side_effects(edit, now, provider):
        raise TransientError("ConcurrentEdit", "its metadata keeps changing during the copy")


async def _unless(must_stop: Callable[[], bool], work: Awaitable[T]) -> T:
    task = asyncio.ensure_future(work)
    try:
        while not task.done():
            if must_stop():
                raise StoreError(STOPPED, "the copy was given up, and the object is as it was")
            await asyncio.wait([task], timeout=_LOOK_EVERY)
        return task.result()
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
