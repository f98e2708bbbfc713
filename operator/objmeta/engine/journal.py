"""Makes previous values durable before each write. docs/journal.md has the format."""

import asyncio
import json
import os
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from objmeta.engine.claims import Claim
from objmeta.engine.connection import Connection
from objmeta.policy.fields import Change, Fields
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import JOURNAL_SUFFIX
from objmeta.stores.capabilities import as_files
from objmeta.stores.errors import BucketError, StoreError
from objmeta.stores.protocol import ObjectState

FORMAT_VERSION = 1
LINE_START = b'{"version":'
PASS_ID = r"\d{8}T\d{6}\.\d{3}Z-[0-9a-f]{4}"
# A batch waits this long for more records, which adds to the time between a read and its write.
_BATCH_WINDOW_SECONDS = 0.02

# A sink stores one batch of lines, and returns once they are durable.
Sink = Callable[[bytes], Awaitable[None]]


class JournalError(BucketError):
    """The journal cannot be written. This stops the pass, as no write may go unrecorded."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            "JournalFailed", f"the journal cannot be written, so nothing more is changed: {cause}"
        )


def new_pass_id() -> str:
    """Returns a new id for a pass. Ids sort by the time at which they were made."""
    now = datetime.fromtimestamp(time.time(), UTC)
    return f"{now:%Y%m%dT%H%M%S.%f}"[:-3] + f"Z-{secrets.token_hex(2)}"


@dataclass
class _Batch:
    """The records that are flushed together."""

    lines: list[str] = field(default_factory=list)
    durable: bool = False


class Journal:
    """Writes one pass's records to every sink, in batches. After a failure it takes no more."""

    def __init__(self, claim: Claim, pass_id: str, sinks: Sequence[Sink]) -> None:
        self._claim = claim
        self._pass_id = pass_id
        self._sinks = sinks
        self._batch = _Batch()
        self._flushing = asyncio.Lock()
        self._failure: JournalError | None = None

    async def record(
        self,
        state: ObjectState,
        changes: Sequence[Change],
        new_etag: str | None = None,
        *,
        carried: Fields | None = None,
        is_intact: bool = False,
        upload_id: str | None = None,
    ) -> None:
        """Returns once the record is durable. Callers that wait together share one flush.

        `carried` holds the tags and locks that the write could drop. `new_etag` and `is_intact` are
        for a second record after the write: the object's new ETag, and whether all that was carried
        is still there. `upload_id` names the upload of a copy in parts.
        """
        record = {
            "version": FORMAT_VERSION,
            "pass": self._pass_id,
            "policy": self._claim.policy.name,
            "bucket": self._claim.policy.spec.bucket.name,
            "location": self._claim.location,
            "key": state.entry.key,
            "versionId": state.entry.version_id,
            "etag": state.etag,
            "newEtag": new_etag,
            "changes": [change.as_json() for change in changes],
            "carried": carried or None,
            "acl": (carried is not None and {n: state.kept[n] for n in state.grants}) or None,
            "intact": is_intact or None,
            "uploadId": upload_id,
        }
        batch = self._batch
        present = {name: value for name, value in record.items() if value is not None}
        batch.lines.append(json.dumps(present, separators=(",", ":")) + "\n")
        async with self._flushing:
            if self._failure:
                raise self._failure
            if not batch.durable:
                await self._flush(batch)

    async def _flush(self, batch: _Batch) -> None:
        await asyncio.sleep(_BATCH_WINDOW_SECONDS)
        self._batch = _Batch()
        try:
            for sink in self._sinks:
                await sink("".join(batch.lines).encode())
        except JournalError as error:
            self._failure = error
            raise
        batch.durable = True


class FileSink:
    """Appends batches to a file, which several passes and processes may share."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # An empty append fails before any request is sent if the file cannot be written.
        self._append(b"")

    async def __call__(self, content: bytes) -> None:
        await asyncio.to_thread(self._append, content)

    def _append(self, content: bytes) -> None:
        try:
            is_new = not self._path.exists()
            if self._path.name == "-" or not (is_new or self._path.is_file()):
                raise JournalError(f"{self._path} cannot be synced to disk; give a regular file")
            with self._path.open("a+b") as file:
                if file.tell():
                    file.seek(0)
                    if not LINE_START.startswith(file.read(len(LINE_START)).partition(b"\n")[0]):
                        raise JournalError(f"{self._path} holds something else; give a new file")
                    file.seek(-1, os.SEEK_END)  # A killed run may have left half a line.
                    if file.read(1) != b"\n":
                        content = b"\n" + content
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if is_new and os.name == "posix":
                _sync_folder(self._path.parent)
        except OSError as error:
            raise JournalError(f"{self._path}: {error.strerror}") from None


def _sync_folder(folder: Path) -> None:
    """Makes the name of a new file in the folder durable."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def journal_folder(policy: Policy) -> str:
    """Returns the key prefix of the policy's journal. The policy must have `spec.journal`."""
    assert policy.spec.journal
    return f"{policy.spec.journal.folder}{policy.metadata.name}/"


def journal_connection(policy: Policy, connection: Connection) -> Connection:
    """Returns a connection to the journal's bucket. The policy must have `spec.journal`."""
    assert policy.spec.journal
    return connection.to_bucket(policy.spec.journal.bucket or policy.spec.bucket.name)


def bucket_sink(policy: Policy, pass_id: str, connection: Connection) -> Sink:
    """Returns a sink that stores each batch as an object.

    Each sink puts a random name in its keys, so that the shards of a pass do not collide.
    """
    destination = journal_connection(policy, connection)
    stem = f"{journal_folder(policy)}{pass_id}/{secrets.token_hex(4)}"
    numbers = count()

    async def upload(content: bytes) -> None:
        key = f"{stem}-{next(numbers):08d}{JOURNAL_SUFFIX}"
        try:
            await destination.call(lambda store: as_files(store).upload(key, content))
        except StoreError as error:
            where = (
                "journal.bucket"
                if policy.spec.journal and policy.spec.journal.bucket
                else "bucket.name"
            )
            raise JournalError(error.message.replace("bucket.name", where)) from None

    return upload
