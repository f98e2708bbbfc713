"""Reads journals back, from files and from buckets."""

import json
import re
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Iterator
from io import BytesIO
from types import MappingProxyType
from typing import Any, BinaryIO, NamedTuple

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.journal import (
    FORMAT_VERSION,
    LINE_START,
    PASS_ID,
    journal_connection,
    journal_folder,
)
from objmeta.engine.spool import Spool
from objmeta.engine.tasks import task_group
from objmeta.policy.fields import STORAGE_CLASS, Change, Fields
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import JOURNAL_SUFFIX
from objmeta.stores.capabilities import as_files
from objmeta.stores.protocol import Entry

MAX_LINE_BYTES = 4 * 2**20
_DOWNLOADS_AT_ONCE = 32
_FIELD = re.compile(r"[A-Za-z]+|metadata\.[^\s:]+|tags\..+", re.DOTALL)
_NOT_IN_A_HEADER = re.compile(r"[\0\r\n]")


class UnreadableJournalError(Exception):
    """A file is not a journal, or is in a format that this release does not know."""


class Record(NamedTuple):
    """One line of a journal, which describes a write to one object."""

    pass_id: str
    policy: str
    bucket: str
    key: str
    version_id: str | None
    etag: str
    new_etag: str | None
    changes: tuple[Change, ...]
    location: str | None  # None if any address of the bucket will do
    carried: Fields = MappingProxyType({})  # the tags and locks that the write could drop
    # This is true if a read has shown that the pass's write dropped nothing of `carried`.
    is_intact: bool = False

    @property
    def entry(self) -> Entry:
        return Entry(self.key, version_id=self.version_id)

    def is_of(self, policy: Policy) -> bool:
        return is_name_of(self.policy, policy)


class Histories:
    """Keeps records on disk, and gives them back one object at a time, oldest first."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self._spool: Spool[Record] = Spool()
        self.by_object = self._spool.by_object
        self.locations: set[str | None] = set()
        for record in records:
            self.add(record)

    def add(self, record: Record) -> None:
        self.locations.add(record.location)
        storable = record._replace(carried=dict(record.carried))
        self._spool.add(record.entry, storable, record.pass_id)


def is_name_of(written: str, policy: Policy) -> bool:
    """Returns whether a name that is written in a journal or a plan is the policy's.

    A policy's file often leaves its namespace to kubectl, so a missing namespace matches any.
    """
    namespace, _, name = written.rpartition("/")
    ours = policy.metadata.namespace
    return name == policy.metadata.name and (not namespace or ours in (None, namespace))


def parse_records(file: BinaryIO, source: str) -> Iterator[Record]:
    """Yields a journal's records. Raises UnreadableJournalError, which names `source`."""
    for number, raw in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES), b""), 1):
        if len(raw) == MAX_LINE_BYTES:
            raise UnreadableJournalError(f"{source}:{number}: a line of over 4 MiB; not a journal")
        line = raw.strip().removeprefix(b"\xef\xbb\xbf").strip(b"\0")
        try:
            data = json.loads(line)
        except (ValueError, RecursionError):
            # Half a line is from a killed run, which never sent the write that it describes.
            if LINE_START.startswith(line[: len(LINE_START)]):
                continue
            data = None
        yield _record(data, f"{source}:{number}")


def _record(data: Any, place: str) -> Record:
    try:
        if data["version"] != FORMAT_VERSION:
            raise UnreadableJournalError(
                f"{place}: a journal format that this release does not know; upgrade objmeta"
            )
        changes = parse_changes(data["changes"])
        names = (data["pass"], data["policy"], data["bucket"], data["key"])
        record = Record(
            *names,
            data.get("versionId"),
            data["etag"],
            data.get("newEtag"),
            changes,
            data.get("location"),
            data.get("carried", {}),
            data.get("intact") is True,
        )
        optional = (record.version_id, record.new_etag, record.location)
        if (
            all(isinstance(text, str) and text for text in names)
            and all(isinstance(text, str | None) for text in (record.etag, *optional))
            and all(_is_carried(name, value) for name, value in record.carried.items())
        ):
            return record
    except (LookupError, TypeError, ValueError, AttributeError):
        pass
    raise UnreadableJournalError(
        f"{place}: not a journal record; check that this is the right file"
    )


def parse_changes(data: Any) -> tuple[Change, ...]:
    """Parses a list of changes that `Change.as_json` wrote.

    Raises LookupError, TypeError or ValueError for what that method cannot have given.
    """
    changes = tuple(Change(each["field"], each["from"], each["to"]) for each in data)
    if not all(map(_is_sendable, changes)):
        raise ValueError
    return changes


def _is_sendable(change: Change) -> bool:
    """Returns whether a change has a field name and values that a request can carry."""
    is_header = not str(change.field).startswith("tags.")
    if change.field == STORAGE_CLASS and None in change:
        return False
    return _FIELD.fullmatch(change.field) is not None and all(
        value is None
        or (isinstance(value, str) and not (is_header and _NOT_IN_A_HEADER.search(value)))
        for value in (change.before, change.after)
    )


def _is_carried(name: str, value: object) -> bool:
    """Returns whether a name and a value are valid in `Record.carried`."""
    return isinstance(value, str) and (name.startswith("tags.") or value.isprintable())


async def stored_passes(policy: Policy, connection: Connection) -> Counter[str]:
    """Returns the passes in the policy's own journal, oldest first, with their bytes."""
    folder = journal_folder(policy)
    sizes: Counter[str] = Counter()
    async for page in listing.pages(journal_connection(policy, connection), [folder]):
        for entry in page:
            pass_id = entry.key.removeprefix(folder).partition("/")[0]
            if re.fullmatch(PASS_ID, pass_id) and entry.key.endswith(JOURNAL_SUFFIX):
                sizes[pass_id] += entry.size or 0
    return sizes


async def stored_records(policy: Policy, connection: Connection, pass_id: str) -> list[Record]:
    return [record async for record in stream_stored(policy, connection, pass_id)]


async def stream_stored(
    policy: Policy, connection: Connection, pass_id: str
) -> AsyncIterator[Record]:
    """Yields one pass's records from the policy's own journal, in the order of writing."""
    source = journal_connection(policy, connection)

    async def download(key: str) -> list[Record]:
        content = await source.call(lambda store: as_files(store).download(key))
        # A journal found through this address is of this store, whichever address wrote it.
        return [record._replace(location=None) for record in parse_records(BytesIO(content), key)]

    async for page in listing.pages(source, [f"{journal_folder(policy)}{pass_id}/"]):
        keys = [entry.key for entry in page if entry.key.endswith(JOURNAL_SUFFIX)]
        for start in range(0, len(keys), _DOWNLOADS_AT_ONCE):
            async with task_group() as tasks:
                some = keys[start : start + _DOWNLOADS_AT_ONCE]
                downloads = [tasks.create_task(download(key)) for key in some]
            for task in downloads:
                for record in task.result():
                    yield record
