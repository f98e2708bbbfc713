"""Looks up the keys of a list in a bucket. Nothing here writes."""

import asyncio
from contextlib import aclosing, suppress
from itertools import islice

from objmeta.cli.key_lists.index import Index
from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.stores.errors import BucketError, StoreError, TransientError, UnsafeChangeError
from objmeta.stores.protocol import Entry, ObjectState

_HEADS_PER_PAGE = 20  # A page of the listing costs about as much as this many HEAD requests.
_CONCURRENT_READS = 64


async def has_any(connection: Connection, bucket: str, index: Index) -> bool:
    """Tells whether any key of the index exists in the bucket.

    It lists the bucket first. If that is refused, or comes to cost more than a read of each key
    would, it reads the keys instead.
    """
    pages_left = 2 + index.count // _HEADS_PER_PAGE
    with suppress(BucketError):  # The credentials need not be allowed to list.
        async with aclosing(listing.pages(connection, [index.common_prefix()])) as pages:
            async for page in pages:
                if any(index.has(entry.key) for entry in page):
                    return True
                pages_left -= 1
                if not pages_left:
                    break
            else:
                return False
    entries = index.entries(bucket)
    while batch := list(islice(entries, _CONCURRENT_READS)):
        if any(await asyncio.gather(*(_exists(connection, entry) for entry in batch))):
            return True
    return False


async def as_current(connection: Connection, entry: Entry) -> Entry:
    """Returns the entry without its version if that is the current one, and else unchanged.

    A store that edits by copying can edit only the current version.
    """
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
        # An UnsafeChangeError is about an object that exists, though it cannot be edited.
        return isinstance(error, UnsafeChangeError)
    return True


async def _read(connection: Connection, entry: Entry) -> ObjectState:
    return await connection.call(lambda store: store.read(entry))
