"""Sees to it that no multipart upload of ours stays open, where its parts are billed for ever.

A store does not show who began an upload. So a scratch object beside the key names ours, and is
renewed while we work. Whoever lists one that is no longer renewed aborts its upload.
"""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Sequence
from datetime import UTC, datetime

from pydantic import BaseModel

from objmeta.engine.connection import Connection
from objmeta.engine.tasks import uninterrupted
from objmeta.policy import units
from objmeta.policy.scratch import is_scratch, lease_key
from objmeta.stores.capabilities import as_files, as_scratch_objects, uploads_of
from objmeta.stores.errors import NotFoundError, StoreError
from objmeta.stores.protocol import Edit, Entry, ObjectState, ObjectStore

LEASE_SECONDS = 30.0
_held: set[str] = set()  # by this process, under whichever policy


class _Terms(BaseModel):
    key: str
    upload: str | None = None
    others: Sequence[str] | None = None  # that were open before ours began; None until it does


class Lease:
    def __init__(self, connection: Connection, key: str) -> None:
        self._connection = connection
        self.terms = _Terms(key=key)
        self.own_key = lease_key(key)
        self._writing = asyncio.Lock()  # so that older terms never land last

    async def begin(self, edit: Edit) -> str:
        connection, terms = self._connection, self.terms
        terms.others = await connection.call(lambda store: uploads_of(store).open_on(terms.key))
        await self.renew()
        # Not repeated: an answer that was lost stands for an upload that only its id would tell.
        upload = terms.upload = await connection.attempt(lambda s: uploads_of(s).begin(edit))
        await self.renew()
        return upload

    async def cover_all(self) -> None:
        """For a scratch key, on which nobody else begins an upload."""
        self.terms.others = ()
        await self.renew()

    async def renew(self) -> None:
        async with self._writing:
            text = json.dumps(self.terms.model_dump()).encode()
            await self._connection.call(lambda store: as_files(store).upload(self.own_key, text))

    async def keep_renewing(self) -> None:
        while True:
            await asyncio.sleep(LEASE_SECONDS / 3)
            with contextlib.suppress(StoreError):
                await uninterrupted(self.renew())


@contextlib.asynccontextmanager
async def leased(connection: Connection, key: str) -> AsyncIterator[Lease]:
    """If the upload cannot be aborted at the end, the lease stays for a later pass to find."""
    lease = Lease(connection, key)
    _held.add(lease.own_key)
    renewing = asyncio.create_task(lease.keep_renewing())
    try:
        yield lease
    finally:
        renewing.cancel()
        await asyncio.gather(renewing, return_exceptions=True)
        try:
            with contextlib.suppress(StoreError):
                await uninterrupted(_end(connection, lease.own_key, lease.terms))
        finally:
            _held.discard(lease.own_key)


async def end_if_abandoned(connection: Connection, entry: Entry) -> bool:
    """Waits until the lease is renewed or has run out. Returns whether it is gone."""
    if entry.key in _held:
        return False
    try:
        first = await connection.call(lambda store: store.read(entry))
        if (left := LEASE_SECONDS - age_of(first)) > 0:
            await asyncio.sleep(min(left, LEASE_SECONDS))
            now = await connection.call(lambda store: store.read(entry))
            if now.headers.get("last-modified") != first.headers.get("last-modified"):
                return False
        text = await connection.call(lambda store: as_files(store).download(entry.key))
    except NotFoundError:
        return True
    try:
        terms = _Terms.model_validate(json.loads(text))
    except (ValueError, RecursionError):
        terms = _Terms(key="")
    # Whoever may write in one folder must not get uploads aborted in another.
    is_beside = terms.key.rpartition("/")[0] == entry.key.rpartition("/")[0]
    await _end(connection, entry.key, terms if is_beside else _Terms(key=""))
    return True


def age_of(state: ObjectState) -> float:
    """By the store's own clock."""
    made = units.instant(state.headers.get("last-modified", ""))
    now = units.instant(state.headers.get("date", "")) or datetime.now(UTC)
    return (now - made).total_seconds() if made else 0.0


async def _end(connection: Connection, own_key: str, terms: _Terms) -> None:
    async def abort(store: ObjectStore) -> None:
        uploads, key = uploads_of(store), terms.key
        if terms.upload:
            await uploads.abort(key, terms.upload)
        elif terms.others is not None:
            # Ours got no part before its id was noted.
            for upload in set(await uploads.open_on(key)).difference(terms.others):
                if is_scratch(key) or not await uploads.has_parts(key, upload):
                    await uploads.abort(key, upload)

    try:
        await connection.call(abort)
    except StoreError as error:
        # Twins need no right to list uploads, and have aborted their own unless they were killed.
        if not (is_scratch(terms.key) and error.reason in ("AccessDenied", "NotImplemented")):
            raise
    await connection.call(lambda store: as_scratch_objects(store).discard(own_key))
