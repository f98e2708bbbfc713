"""Represents an object's metadata as one flat map, under the names that policies use.

Values are text. Bytes that are not UTF-8 are held as surrogate escapes, so that they can be sent
back unchanged.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple
from urllib.parse import quote, unquote

Fields = Mapping[str, str]

CONTENT_DISPOSITION = "contentDisposition"
CACHE_CONTROL = "cacheControl"
CONTENT_ENCODING = "contentEncoding"
CONTENT_TYPE = "contentType"
EXPIRES = "expires"
REDIRECT = "websiteRedirectLocation"
STORAGE_CLASS = "storageClass"
DELETE_AT = "deleteAt"
DELETE_AFTER = "deleteAfter"

# These prefixes name the two groups of fields: the custom key `owner` is `metadata.owner`.
METADATA = "metadata."
TAGS = "tags."

STANDARD_HEADERS = {
    "cacheControl": "cache-control",
    CONTENT_DISPOSITION: "content-disposition",
    "contentEncoding": "content-encoding",
    "contentLanguage": "content-language",
    CONTENT_TYPE: "content-type",
    EXPIRES: "expires",
}

STANDARD_CLASS = "STANDARD"


class Change(NamedTuple):
    """One field going from one value to another. None means absent."""

    field: str
    before: str | None
    after: str | None

    def as_json(self) -> dict[str, str | None]:
        return {"field": self.field, "from": self.before, "to": self.after}


def group_of(field: str) -> str:
    """METADATA or TAGS for a member of these, else the empty string."""
    return field[: field.find(".") + 1]


def members(fields: Fields, group: str) -> dict[str, str]:
    """The custom metadata or the tags among the fields, by their own keys."""
    return {name[len(group) :]: value for name, value in fields.items() if name.startswith(group)}


def with_changes(fields: Fields, changes: Iterable[Change]) -> dict[str, str]:
    result = dict(fields)
    for field, _, after in changes:
        if after is None:
            result.pop(field, None)
        else:
            result[field] = after
    return result


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def to_text(raw: bytes) -> str:
    return raw.decode("utf-8", "surrogateescape")


def quoted(key: str) -> str:
    """Percent-encodes a key, so that a status can hold it whatever its bytes are."""
    return quote(to_bytes(key))


def unquoted(key: str) -> str:
    return unquote(key, errors="surrogateescape")
