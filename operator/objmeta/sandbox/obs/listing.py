"""Implements the listing of a bucket's objects, a page at a time."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from datetime import UTC
from itertools import islice
from urllib.parse import quote_plus

from aiohttp import web

from objmeta.sandbox.obs.call import Call
from objmeta.sandbox.obs.model import StoredObject
from objmeta.sandbox.obs.wire import ObsError, branch, leaf, xml_response

MAX_KEYS = 1000


def list_objects(call: Call) -> web.Response:
    call.require("obs:bucket:ListBucket")
    prefix, marker, delimiter = (call.query.get(p, "") for p in ("prefix", "marker", "delimiter"))
    max_keys = _max_keys(call)
    url_encoded = _wants_url_encoding(call)

    def name_leaf(element: str, name: str) -> str:
        return leaf(element, quote_plus(name, safe="/") if url_encoded else name)

    entries = _entries(call.bucket.index, prefix, marker, delimiter)
    page = list(islice(entries, min(max_keys, call.page_size)))
    truncated = bool(page) and next(entries, None) is not None

    parts = [
        leaf("Name", call.bucket.name),
        name_leaf("Prefix", prefix),
        name_leaf("Marker", marker),
        leaf("MaxKeys", max_keys),
        leaf("IsTruncated", "true" if truncated else "false"),
    ]
    if truncated:
        parts.append(name_leaf("NextMarker", page[-1][0]))
    if delimiter:
        parts.append(name_leaf("Delimiter", delimiter))
    if url_encoded:
        parts.append(leaf("EncodingType", "url"))
    parts += (
        branch("Contents", name_leaf("Key", name), *_details(stored))
        for name, is_folder in page
        if not is_folder and (stored := call.bucket.get(name))
    )
    parts += (
        branch("CommonPrefixes", name_leaf("Prefix", name)) for name, is_folder in page if is_folder
    )
    return xml_response("ListBucketResult", *parts)


def _entries(
    keys: list[str], prefix: str, marker: str, delimiter: str
) -> Iterator[tuple[str, bool]]:
    """Yields each name after the marker, and whether it is a folder (a common prefix of keys).

    `keys` must be sorted.
    """
    position = max(bisect_left(keys, prefix), bisect_right(keys, marker))
    while position < len(keys) and (key := keys[position]).startswith(prefix):
        cut = key.find(delimiter, len(prefix)) if delimiter else -1
        if cut < 0:
            yield key, False
            position += 1
            continue
        folder = key[: cut + len(delimiter)]
        if folder > marker:
            yield folder, True
        position = _end_of_folder(keys, folder)


def _end_of_folder(keys: list[str], folder: str) -> int:
    """Returns the position of the first key that sorts after everything in the folder."""
    return bisect_right(keys, folder, key=lambda key: key[: len(folder)])


def _details(stored: StoredObject) -> Iterator[str]:
    modified = stored.last_modified.astimezone(UTC).isoformat(timespec="milliseconds")
    yield leaf("LastModified", modified.replace("+00:00", "Z"))
    yield leaf("ETag", stored.quoted_etag)
    yield leaf("Size", len(stored.body))
    yield branch("Owner", leaf("ID", "sandbox"))
    yield leaf("StorageClass", stored.storage_class)
    if stored.appendable:
        yield leaf("Type", "Appendable")


def _max_keys(call: Call) -> int:
    text = call.query.get("max-keys", str(MAX_KEYS))
    if not text.isdecimal():
        raise ObsError(400, "InvalidArgument", "max-keys must be a whole number.")
    return min(int(text), MAX_KEYS)


def _wants_url_encoding(call: Call) -> bool:
    if call.quirks.ignores_encoding_type or "encoding-type" not in call.query:
        return False
    if call.query["encoding-type"] != "url":
        raise ObsError(400, "InvalidArgument", "The only encoding-type is url.")
    return True
