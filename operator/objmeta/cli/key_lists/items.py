"""Defines the items of a key list, and parses the usual ways of writing one key."""

import re
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

from objmeta.policy.providers import PROVIDERS

_URL = re.compile(rf"(?:{'|'.join(PROVIDERS)})://([^/]+)/(.*)", re.DOTALL)


class ListItem(NamedTuple):
    """One object that a list names. `bucket` and `version` are empty if the list gives none."""

    line: int  # The line's number in the file, from 1.
    key: str
    bucket: str = ""
    version: str = ""
    row: Mapping[str, str] = MappingProxyType({})  # A table's cells that rules read, by column.


class Format(NamedTuple):
    """A list's detected format: its name for messages, its items, and a table's columns."""

    name: str
    items: Iterator[ListItem]
    columns: frozenset[str] = frozenset()


def item_of(line: int, text: str) -> ListItem:
    """Parses a key, a path or a URL such as s3://BUCKET/KEY.

    Outer blanks, enclosing quotes and a path's leading `./` are removed.
    """
    text = text.strip(" \t")
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    if url := _URL.fullmatch(text):
        return ListItem(line, url[2], url[1])
    return ListItem(line, text.removeprefix("./"))
