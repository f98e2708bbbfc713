"""Keeps a key list in a temporary SQLite database, so that memory does not grow with the list."""

import json
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from os.path import commonprefix

from objmeta.cli.key_lists.items import ListItem
from objmeta.cli.key_lists.text import ListFile
from objmeta.engine.listing.named_keys import flaw_of
from objmeta.engine.spool import disk_errors
from objmeta.stores.protocol import Entry

_MAX_BUCKETS = 10_000


class Index:
    """A key list that can be searched by key, and read in order of key without duplicates.

    An item that names no bucket or no version is stored with an empty string for it. `count` is the
    number of items, including duplicates.
    """

    def __init__(self, file: ListFile, items: Iterable[ListItem]) -> None:
        """Reads all the items. Raises ListError for an invalid or contradictory line."""
        # With an empty name, SQLite spills into a private temporary file once its cache is full.
        database = sqlite3.connect("", check_same_thread=False)
        self._database = database
        weakref.finalize(self, database.close)
        # Maps each bucket that the list names to the first line that names it.
        self.buckets: dict[str, int] = {}
        self.has_versions = False
        with disk_errors():
            database.executescript(
                "PRAGMA journal_mode = OFF; PRAGMA cache_size = -16000;"
                "CREATE TABLE items (key TEXT, version TEXT, bucket TEXT, row TEXT, line INTEGER);"
            )
            database.executemany(
                "INSERT INTO items VALUES (?, ?, ?, ?, ?)", self._rows(file, items)
            )
            database.execute("CREATE INDEX by_key ON items (key, version, bucket)")
            contradictions = (
                "SELECT min(line), max(line) FROM items GROUP BY key, version, bucket "
                "HAVING min(row) != max(row)"
            )
            if lines := database.execute(contradictions).fetchone():
                raise file.error(
                    lines[1], f"has the key of line {lines[0]} with other values; keep one"
                )
            (self.count,) = database.execute("SELECT count(*) FROM items").fetchone()

    def entries(self, bucket: str) -> Iterator[Entry]:
        """Yields, in order and each once, the entries that name this bucket or no bucket."""
        query = (
            "SELECT DISTINCT key, version FROM items WHERE bucket IN ('', ?) ORDER BY key, version"
        )
        with disk_errors():
            for key, version in self._database.execute(query, [bucket]):
                yield Entry(key, version_id=version or None)

    def has(self, key: str) -> bool:
        query = "SELECT 1 FROM items WHERE key = ?"
        return not flaw_of(key) and self._database.execute(query, [key]).fetchone() is not None

    def common_prefix(self) -> str:
        ends = self._database.execute("SELECT min(key), max(key) FROM items").fetchone()
        return commonprefix([end or "" for end in ends])  # noqa: RUF071

    def row_of(self, bucket: str, key: str, version: str | None) -> dict[str, str]:
        """Returns the table cells that the list gives for an object, by column, or an empty dict.

        A row that names this version is preferred to one that names no version.
        """
        query = (
            "SELECT row FROM items WHERE key = ? AND version IN ('', ?) AND bucket IN ('', ?) "
            "ORDER BY version DESC"
        )
        if flaw_of(key):
            return {}
        found = self._database.execute(query, [key, version or "", bucket]).fetchone()
        return dict(json.loads(found[0])) if found and found[0] else {}

    def _rows(self, file: ListFile, items: Iterable[ListItem]) -> Iterator[tuple[str | int, ...]]:
        """Validates each item and yields its database row. Fills `buckets` and `has_versions`."""
        for line, key, bucket, version, row in items:
            if flaw := flaw_of(key):
                raise file.error(line, f"the key {flaw}; write one key a line, in UTF-8")
            if bucket or version:
                if not (bucket + version).isprintable():
                    raise file.error(line, "its bucket or version is damaged; make the file again")
                self.has_versions |= bool(version)
                if bucket and len(self.buckets) < _MAX_BUCKETS:
                    self.buckets.setdefault(bucket, line)
            yield key, version, bucket, json.dumps(dict(row)) if row else "", line
