"""Pages through a bucket, and refuses a listing that would never end."""

from collections.abc import AsyncGenerator, Iterable
from functools import partial

from objmeta.engine.connection import Connection
from objmeta.policy.fields import to_bytes
from objmeta.stores.errors import BucketError, CredentialsError, StoreError, TransientError
from objmeta.stores.protocol import Entry, Page, Store

_MAX_EMPTY_PAGES = 1000
LAST_CHARACTER = "\ufffd"  # that every store takes in a marker


async def pages(
    connection: Connection,
    prefixes: Iterable[str],
    after: str = "",
    leap: str | None = None,
    until: str | None = None,
) -> AsyncGenerator[list[Entry], None]:
    """The keys past `after`, and up to `until`, under prefixes that are disjoint and in order.

    A page that ends in the folder `leap` is followed by what comes after that folder.
    """
    end = None if until is None else to_bytes(until)
    for prefix in prefixes:
        if end is not None and to_bytes(prefix) > end:
            return
        inside = after.startswith(prefix)
        if inside or to_bytes(prefix) > to_bytes(after):
            cursor = _Cursor(prefix, after if inside else "")
            while not cursor.finished:
                try:
                    entries = await connection.call(
                        partial(cursor.advance, limit=connection.page_size)
                    )
                except BucketError:
                    raise
                except StoreError as error:
                    raise BucketError(error.reason, f"cannot list: {error.message}") from None
                if end is not None and entries and to_bytes(entries[-1].key) >= end:
                    yield [entry for entry in entries if to_bytes(entry.key) <= end]
                    return
                yield entries
                if leap and entries and entries[-1].key.startswith(leap) and not cursor.finished:
                    cursor, leap = _Cursor(prefix, leap + LAST_CHARACTER), None


async def glance(connection: Connection, prefix: str) -> None:
    """Raises what a listing would."""
    await connection.call(partial(_Cursor(prefix, "").advance, limit=1))


class _Cursor:
    def __init__(self, prefix: str, after: str) -> None:
        self._prefix = prefix
        self._after = after
        self._token: str | None = None
        # Hashes of each page's token and last key: a store may go round in a circle of any length.
        self._passed: set[int] = set()
        self._empty_pages = 0
        self.finished = False

    async def advance(self, store: Store, limit: int) -> list[Entry]:
        try:
            page = await store.list(self._prefix, self._after, self._token, limit)
        except StoreError as error:
            if error.reason == "AccessDenied":
                raise CredentialsError(error.reason, f"cannot list: {error.message}") from None
            raise
        self._check_progress(page)
        self._token, self.finished = page.token, page.token is None
        return [entry for entry in page.entries if entry.key]

    def _check_progress(self, page: Page) -> None:
        marks = {hash(("token", page.token))} if page.token else set()
        marks.update(hash(entry.key) for entry in page.entries[-1:])
        self._empty_pages = 0 if page.entries else self._empty_pages + 1
        if marks & self._passed or self._empty_pages > _MAX_EMPTY_PAGES:
            raise TransientError(
                "ListingStuck", "the listing does not advance; check for a cache before the store"
            )
        self._passed |= marks
