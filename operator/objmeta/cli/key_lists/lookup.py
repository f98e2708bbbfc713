"""Asks a bucket about a list, before anything is written."""

import asyncio
from contextlib import aclosing, suppress
from itertools import islice

from objmeta.cli.key_lists.index import Index
from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.stores.errors import BucketError, StoreError, TransientError, UnsafeChangeError
from objmeta.stores.protocol import Entry, ObjectState

_KEYS_FOR_A_PAGE = 20  # A page of the listing costs about as much as so many HEADs.
_AT_ONCE = 64


async def has_any(connection: Connection, bucket: str, index: Index) -> bool:
    """By a listing, unless that turns out longer than asking for each key."""
    pages_left = 2 + index.count // _KEYS_FOR_A_PAGE
    with suppress(BucketError):  # The credentials need not be allowed to list.
        async with aclosing(listing.pages(connection, [index.common_prefix()])) as pages:
            async for page in pages:
                if any(index.has(entry.key) for entry in page):
                    return True
                if not (pages_left := pages_left - 1):
                    break
            else:
                return False
    entries = index.entries(bucket)
    while some := list(islice(entries, _AT_ONCE)):
        if any(await asyncio.gather(*(_exists(connection, entry) for entry in some))):
            return True
    return False


async def as_current(connection: Connection, entry: Entry) -> Entry:
    """Without its version if that is the current one, which alone a copy can edit."""
    with suppress(StoreError):
        state = await _read(connection, Entry(entry.key)) if entry.version_id else None
        if state and (state.version or "null") == entry.version_id:
            return Entry(entry.key)
    return entry


async def _exists(connection: Connection, entry: Entry) -> bool:
    try:
        await _read(connection, entry)
    except (BucketError, TransientError):
        raise
    except StoreError as error:
        return isinstance(error, UnsafeChangeError)
    return True


async def _read(connection: Connection, entry: Entry) -> ObjectState:
    return await connection.call(lambda store: store.read(entry))
