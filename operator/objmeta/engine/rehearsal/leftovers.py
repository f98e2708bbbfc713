"""Clears away the scratch objects of a run that was killed."""

from datetime import UTC, datetime, timedelta

from objmeta.engine.connection import Connection
from objmeta.policy import units
from objmeta.stores.errors import BucketError, StoreError
from objmeta.stores.protocol import Entry

_ABANDONED_AFTER = timedelta(hours=1)  # A younger one may be in use by another run.


async def clear_if_abandoned(connection: Connection, entry: Entry) -> None:
    try:
        head = (await connection.call(lambda store: store.read(entry))).headers
        made = units.instant(head.get("last-modified", ""))
        now = units.instant(head.get("date", "")) or datetime.now(UTC)
        if made and now - made > _ABANDONED_AFTER:
            await connection.call(lambda store: store.discard(entry.key))
    except BucketError:
        raise
    except StoreError:
        pass  # It harms nothing, and the next pass tries again.
