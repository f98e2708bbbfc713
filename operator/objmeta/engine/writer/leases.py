"""Makes sure that no multipart upload of ours stays open, as its parts would be billed for ever.

A store does not show who began an upload. So a lease, which is a scratch object beside the key,
names our upload and is renewed while we work. A pass that lists a lease which is no longer renewed
aborts its upload.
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
# The keys of the leases that this process holds, under any policy.
_held: set[str] = set()


class _Terms(BaseModel):
    """The content of a lease: the object's key, and the id of our upload once it is known."""

    key: str
    upload: str | None = None
    # The uploads that were open before ours began. It is None until ours is about to begin.
    others: Sequence[str] | None = None


class Lease:
    """Records our multipart upload on one key in a scratch object, whose key is `own_key`."""

    def __init__(self, connection: Connection, key: str) -> None:
        self._connection = connection
        self.terms = _Terms(key=key)
        self.own_key = lease_key(key)
        # Renewals take turns, so that older terms never overwrite newer ones.
        self._writing = asyncio.Lock()

    async def begin(self, edit: Edit) -> str:
        """Starts the upload and returns its id. The lease is stored both before and after."""
        connection = self._connection
        terms = self.terms
        terms.others = await connection.call(lambda store: uploads_of(store).open_on(terms.key))
        await self.renew()
        # The call is not retried: if its answer is lost, an upload may be open whose id we lack.
        upload = terms.upload = await connection.attempt(lambda s: uploads_of(s).begin(edit))
        await self.renew()
        return upload

    async def cover_all(self) -> None:
        """Claims every upload on the key. Only for a scratch key, which nobody else uploads to."""
        self.terms.others = ()
        await self.renew()

    async def renew(self) -> None:
        """Stores the current terms, which also shows that the lease is still in use."""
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
    """Holds a lease on `key` while the block runs, and then aborts the upload if it is open.

    If the upload cannot be aborted, the lease stays for a later pass to find.
    """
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
    """Ends a listed lease if nobody renews it, and returns whether it is gone.

    To find out, this waits until the lease would run out, for at most LEASE_SECONDS.
    """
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
    """Returns the seconds since the object was written, by the store's clock if it is shown."""
    made = units.instant(state.headers.get("last-modified", ""))
    now = units.instant(state.headers.get("date", "")) or datetime.now(UTC)
    return (now - made).total_seconds() if made else 0.0


async def _end(connection: Connection, own_key: str, terms: _Terms) -> None:
    """Aborts the upload that the terms describe, and deletes the lease."""

    async def abort(store: ObjectStore) -> None:
        uploads = uploads_of(store)
        key = terms.key
        if terms.upload:
            await uploads.abort(key, terms.upload)
        elif terms.others is not None:
            # Our upload gets no part before its id is stored, so one with parts is not ours.
            for upload in set(await uploads.open_on(key)).difference(terms.others):
                if is_scratch(key) or not await uploads.has_parts(key, upload):
                    await uploads.abort(key, upload)

    try:
        await connection.call(abort)
    except StoreError as error:
        # A rehearsal must work without the right to list uploads. It has aborted its own upload
        # unless its process was killed.
        if not (is_scratch(terms.key) and error.reason in ("AccessDenied", "NotImplemented")):
            raise
    await connection.call(lambda store: as_scratch_objects(store).discard(own_key))
