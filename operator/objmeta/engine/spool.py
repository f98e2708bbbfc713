"""Keeps what a journal or a plan says of each object on disk, so that memory stays flat."""

import json
import pickle
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from operator import itemgetter
from typing import Generic, TypeVar

from objmeta.stores.protocol import Entry

T = TypeVar("T")


class Spool(Generic[T]):
    """Stores items by object in a temporary SQLite database.

    An object's items come back sorted by rank, and within a rank in the order in which they were
    added.
    """

    def __init__(self) -> None:
        # Without a name, SQLite makes a private file once its cache is full, and unlinks it.
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._database.executescript(
            "PRAGMA journal_mode = OFF;"
            "CREATE TABLE items (object TEXT, rank TEXT, item BLOB);"
            "CREATE INDEX in_order ON items (object, rank);"
        )
        self.count = 0

    def add(self, entry: Entry, item: T, rank: str = "") -> None:
        row = (_name(entry), json.dumps(rank), pickle.dumps(item))
        with disk_errors():
            self._database.execute("INSERT INTO items VALUES (?, ?, ?)", row)
        self.count += 1

    def of(self, entry: Entry) -> list[T]:
        """Returns the items of one object."""
        query = "SELECT item FROM items WHERE object = ? ORDER BY rank, rowid"
        with disk_errors():
            return [pickle.loads(item) for (item,) in self._database.execute(query, [_name(entry)])]

    def by_object(self) -> Iterator[list[T]]:
        """Yields the items of each object in turn."""
        query = "SELECT object, item FROM items ORDER BY object, rank, rowid"
        with disk_errors():
            for _, rows in groupby(self._database.execute(query), itemgetter(0)):
                yield [pickle.loads(item) for _, item in rows]


def _name(entry: Entry) -> str:
    # The name is JSON because SQLite takes no text that is not UTF-8, and a key may not be.
    return json.dumps([entry.key, entry.version_id])


@contextmanager
def disk_errors() -> Iterator[None]:
    """Turns SQLite's operational errors into an OSError that tells the user what to do."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(
            f"cannot use a temporary file: {error}; set TMPDIR to a writable folder with room"
        ) from None
