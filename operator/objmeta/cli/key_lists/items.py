"""What a list says of one object, and the ways in which people write a key."""

import re
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

from objmeta.policy.providers import PROVIDERS

_URL = re.compile(rf"(?:{'|'.join(PROVIDERS)})://([^/]+)/(.*)", re.DOTALL)


class ListItem(NamedTuple):
    line: int
    key: str
    bucket: str = ""
    version: str = ""
    row: Mapping[str, str] = MappingProxyType({})


class Format(NamedTuple):
    name: str
    items: Iterator[ListItem]
    columns: frozenset[str] = frozenset()


def item_of(line: int, text: str) -> ListItem:
    """Without quotes and outer blanks; from a URL, or a path with ./"""
    text = text.strip(" \t")
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    if url := _URL.fullmatch(text):
        return ListItem(line, url[2], url[1])
    return ListItem(line, text.removeprefix("./"))
