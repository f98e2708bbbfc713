"""Pages through a bucket, and refuses a listing that would never end."""

from collections.abc import AsyncGenerator, Iterable
from functools import partial
from operator import lt

from objmeta.engine.connection import Connection
from objmeta.policy.fields import to_bytes
from objmeta.stores.errors import BucketError, CredentialsError, StoreError, TransientError
from objmeta.stores.protocol import Entry, ObjectStore, Page

_MAX_EMPTY_PAGES = 1000
# This is the highest character that every store takes in a marker.
LAST_CHARACTER = "\ufffd"


async def pages(
    connection: Connection,
    prefixes: Iterable[str],
    after: str = "",
    leap: str | None = None,
    until: str | None = None,
) -> AsyncGenerator[list[Entry], None]:
    """Yields pages of the keys past `after` and up to `until`, under the prefixes.

    The prefixes must be disjoint and in order. "Past" and "up to" are by the store's own order, so
    ranges that share a boundary key leave no gap. When a page ends in the folder `leap`, the rest
    of that folder is skipped.
    """
    for prefix in prefixes:
        if until is not None and to_bytes(prefix) > to_bytes(until):
            return
        inside = after.startswith(prefix)
        if inside or to_bytes(prefix) > to_bytes(after):
            cursor = _Cursor(prefix, after if inside else "")
            end = (
                _RangeEnd(connection, prefix, until) if until and until.startswith(prefix) else None
            )
            while not cursor.finished:
                entries = await cursor.next_page(connection)
                count = await end.count_before(entries, cursor) if end else None
                if count is not None:
                    yield entries[:count]
                    return
                yield entries
                may_leap = cursor.is_in_order and not cursor.finished
                if may_leap and leap and entries and entries[-1].key.startswith(leap):
                    cursor = _Cursor(prefix, leap + LAST_CHARACTER)
                    leap = None


async def glance(connection: Connection, prefix: str) -> None:
    """Lists one key under the prefix, to raise whatever error a full listing would."""
    await connection.call(partial(_Cursor(prefix, "").advance, limit=1))


class _Cursor:
    """A position in the listing of one prefix. It notices a listing that is stuck or unsorted."""

    def __init__(self, prefix: str, after: str) -> None:
        self._prefix = prefix
        self._after = after
        self._token: str | None = None
        # These are the hashes of each page's token and last key. All are kept, as a store may go
        # round in a circle of any length.
        self._passed: set[int] = set()
        self._empty_pages = 0
        self._last = to_bytes(after)
        self.finished = False
        self.is_in_order = True

    async def next_page(self, connection: Connection) -> list[Entry]:
        try:
            return await connection.call(partial(self.advance, limit=connection.page_size))
        except BucketError:
            raise
        except StoreError as error:
            raise error.recast(BucketError, f"cannot list: {error.message}") from None

    async def advance(self, store: ObjectStore, limit: int) -> list[Entry]:
        """Fetches the next page in one attempt, and moves past it."""
        try:
            page = await store.list(self._prefix, self._after, self._token, limit)
        except StoreError as error:
            if error.reason == "AccessDenied":
                raise error.recast(CredentialsError, f"cannot list: {error.message}") from None
            raise
        self._check_progress(page)
        self._token = page.token
        self.finished = page.token is None
        entries = [entry for entry in page.entries if entry.key]
        keys = [self._last, *[to_bytes(entry.key) for entry in entries]]
        self.is_in_order &= all(map(lt, keys, keys[1:]))
        self._last = keys[-1]
        return entries

    def _check_progress(self, page: Page) -> None:
        marks = {hash(("token", page.token))} if page.token else set()
        marks.update(hash(entry.key) for entry in page.entries[-1:])
        self._empty_pages = 0 if page.entries else self._empty_pages + 1
        if marks & self._passed or self._empty_pages > _MAX_EMPTY_PAGES:
            raise TransientError(
                "ListingStuck", "the listing does not advance; check for a cache before the store"
            )
        self._passed |= marks


class _RangeEnd:
    """Finds where a range ends in the pages of a listing.

    A range ends at its last key. If that key is gone, it ends before the first key that the store
    also lists for the next range.
    """

    def __init__(self, connection: Connection, prefix: str, key: str) -> None:
        self._connection = connection
        self._key = key
        self._next_range = _Cursor(prefix, key)
        self._next_keys: set[str] | None = None

    async def count_before(self, entries: list[Entry], cursor: _Cursor) -> int | None:
        """Returns how many of the entries are in the range, or None if the range goes on."""
        keys = [entry.key for entry in entries]
        if self._key in keys:
            return keys.index(self._key) + 1
        if not keys or (cursor.is_in_order and to_bytes(keys[-1]) < to_bytes(self._key)):
            return None
        if self._next_keys is None:
            self._next_keys = {
                each.key for each in await self._next_range.next_page(self._connection)
            }
        return next((count for count, key in enumerate(keys) if key in self._next_keys), None)
