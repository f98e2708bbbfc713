"""The read that follows a write, and what it means if there is none to be had."""

from objmeta.engine.connection import Connection
from objmeta.policy.scratch import scratch_key
from objmeta.stores.errors import (
    BucketError,
    StoreError,
    ThrottledError,
    TransientError,
    UnreachableError,
)
from objmeta.stores.protocol import CONTENT, CONTENT_UNREADABLE, Entry, ObjectState, Sample


async def read_again(
    connection: Connection, before: ObjectState, *, is_patient: bool = False
) -> ObjectState:
    """Reads all that the read before the write had. A patient read outlasts a short outage."""
    entry = before.entry
    call = connection.call_through_outage if is_patient else connection.call
    try:
        return await call(lambda store: store.read(entry, before.extras))
    except StoreError as error:
        if error.reason != CONTENT_UNREADABLE:
            raise
    after = await connection.call(lambda store: store.read(entry, before.extras - {CONTENT}))
    after.sample = Sample(digest="")  # The verdict takes unreadable content for damage.
    return after


async def is_outage(connection: Connection, error: StoreError, unreadable: ObjectState) -> bool:
    """Whether the store fails for other keys too, so that this object is not to blame."""
    if isinstance(error, BucketError | ThrottledError | UnreachableError):
        return True
    if not isinstance(error, TransientError):
        return False
    absent = Entry(scratch_key(unreadable.entry.key))
    try:
        await connection.attempt(lambda store: store.read(absent))
    except StoreError as answer:
        if isinstance(answer, BucketError | TransientError):
            return True
    # The store is there, but it may have come back only just now.
    try:
        await read_again(connection, unreadable)
    except StoreError:
        return False
    return True
