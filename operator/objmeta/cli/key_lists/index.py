"""A list's items on disk, each once, so that memory stays flat."""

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

_MOST_BUCKETS = 10_000


class Index:
    def __init__(self, file: ListFile, items: Iterable[ListItem]) -> None:
        """Raises ListError for a line that cannot be right."""
        self._database = database = sqlite3.connect(
            "", check_same_thread=False
        )  # a private file, once its cache is full
        weakref.finalize(self, database.close)
        self.buckets: dict[str, int] = {}  # each with a line that names it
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
            repeated = (
                "SELECT min(line), max(line) FROM items GROUP BY key, version, bucket "
                "HAVING min(row) != max(row)"
            )
            if lines := database.execute(repeated).fetchone():
                raise file.error(
                    lines[1], f"has the key of line {lines[0]} with other values; keep one"
                )
            (self.count,) = database.execute("SELECT count(*) FROM items").fetchone()

    def entries(self, bucket: str) -> Iterator[Entry]:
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
        """That of the version, if there is one."""
        query = (
            "SELECT row FROM items WHERE key = ? AND version IN ('', ?) AND bucket IN ('', ?) "
            "ORDER BY version DESC"
        )
        found = (
            None
            if flaw_of(key)
            else self._database.execute(query, [key, version or "", bucket]).fetchone()
        )
        return dict(json.loads(found[0])) if found and found[0] else {}

    def _rows(self, file: ListFile, items: Iterable[ListItem]) -> Iterator[tuple[str | int, ...]]:
        for line, key, bucket, version, row in items:
            if flaw := flaw_of(key):
                raise file.error(line, f"the key {flaw}; write one key a line, in UTF-8")
            if bucket or version:
                if not (bucket + version).isprintable():
                    raise file.error(line, "its bucket or version is damaged; make the file again")
                self.has_versions |= bool(version)
                if bucket and len(self.buckets) < _MOST_BUCKETS:
                    self.buckets.setdefault(bucket, line)
            yield key, version, bucket, json.dumps(dict(row)) if row else "", line
