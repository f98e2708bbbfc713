"""This module parses and renders the XML documents of OBS and S3."""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import TypeVar
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element, ParseError, fromstring
from xml.sax.saxutils import escape

from objmeta.stores.errors import malformed
from objmeta.stores.protocol import Entry, Page

# This prefix marks a page token that is a key, to be sent as `marker`. XML cannot hold a NUL, so no
# real token starts with one.
BY_MARKER = "\0"

T = TypeVar("T")
_MAX_CACHED_BYTES = 4096
_DEFAULT_NAMESPACE = re.compile(rb"""(<\w+[^<>]*?)\s+xmlns=(?:"[^"]*"|'[^']*')""")
# Servers never apply `encoding-type` to a token. Ceph, whose tokens are keys, does not apply it to
# the request parameters that it echoes either.
_NEVER_ENCODED = rb"NextContinuationToken|ContinuationToken|Marker|Prefix|StartAfter"
_RAW_TEXT = re.compile(rb"(<(?:%s)>)([^<]*)" % _NEVER_ENCODED)
_KEY_TEXT = re.compile(rb"(<(?:Key|NextMarker|%s)>)([^<]*)" % _NEVER_ENCODED)
_NEEDS_ENCODING = re.compile(rb"[%+\x00-\x1f]|&#(\d{1,7});|&#x([0-9A-Fa-f]{1,6});")
# `_PLAIN_ENTRY` matches an entry as AWS, OBS, Ceph and MinIO write it, if it has no XML escapes but
# for the ETag's quotes.
_TEXT = r"[ !#-%'-;=?-~]*+"
_OWNER = rf"(?:<Owner><ID>{_TEXT}</ID>(?:<DisplayName>{_TEXT}</DisplayName>)?</Owner>)?"
_PLAIN_ENTRY = re.compile(
    rf"<Contents><Key>({_TEXT})</Key><LastModified>({_TEXT})</LastModified>"
    rf'<ETag>(?:"|&quot;|&#34;)({_TEXT})(?:"|&quot;|&#34;)</ETag>'
    r"(?:<ChecksumAlgorithm>\w*+</ChecksumAlgorithm>|<ChecksumType>\w*+</ChecksumType>)*+"
    rf"<Size>([0-9]{{1,20}})</Size>{_OWNER}<StorageClass>(\w*+)</StorageClass>{_OWNER}"
    r"(?:<Type>\w*+</Type>)?</Contents>",
    re.ASCII,
)


def parse(body: bytes, root: str, what: str) -> Element:
    """Parses a document whose root element must be `root`. `what` names it in errors.

    The default namespace is dropped, because it varies by host and by date.
    """
    # Entities can blow a small reply up. They need a DTD, so a DTD is refused, and so is UTF-16,
    # which could hide one.
    if b"<!DOCTYPE" in body or b"\0" in body:
        raise malformed(what)
    try:
        element = fromstring(_DEFAULT_NAMESPACE.sub(rb"\1", body[:1024], count=1) + body[1024:])
    except (ParseError, ValueError, LookupError):
        raise malformed(what) from None
    if element.tag != root:
        raise malformed(what)
    return element


def parse_listing(body: bytes, token_element: str) -> Page:
    """Parses one page of a listing. `token_element` holds the next page's token."""
    is_encoded = b"<EncodingType>url<" in body
    entries, body = _without_plain_entries(body, is_encoded)
    unencoded = _RAW_TEXT if is_encoded else _KEY_TEXT
    body = unencoded.sub(lambda m: m[1] + _NEEDS_ENCODING.sub(_percent_encode, m[2]), body)
    listing = parse(body, "ListBucketResult", "the listing")
    try:
        entries += [
            Entry(
                _decode(item.findtext("Key", "")),
                int(item.findtext("Size", "")),
                f"{item.findtext('ETag')}{item.findtext('LastModified')}{item.findtext('StorageClass')}",
            )
            for item in listing.findall("Contents")
        ]
    except ValueError:
        raise malformed("the listing") from None
    truncated = listing.findtext("IsTruncated", "").strip().lower()
    token = _decode(listing.findtext(token_element, ""))
    if not token and entries:  # The last key will do for a marker, which every server knows.
        token = ("" if token_element == "NextMarker" else BY_MARKER) + entries[-1].key
    if truncated not in ("true", "false") or (truncated == "true" and not token):
        raise malformed("the listing")
    return Page(entries, token if truncated == "true" else None)


def _without_plain_entries(body: bytes, is_encoded: bool) -> tuple[list[Entry], bytes]:
    """Returns the plain entries that a listing starts with, and the body without them.

    This is a fast path: the XML parser costs five times as much as the pattern.
    """
    start = at = body.find(b"<Contents>")
    if start < 0 or b"<!" in body[:start]:  # The first entry may be inside a comment.
        return [], body
    entries = []
    text = body.decode("latin-1")
    decode = _decode if is_encoded else str
    while found := _PLAIN_ENTRY.match(text, at):
        key, modified, etag, size, storage_class = found.groups()
        entries.append(Entry(decode(key), int(size), f'"{etag}"{modified}{storage_class}'))
        at = found.end()
    return entries, body[:start] + body[at:]


def _percent_encode(match: re.Match[bytes]) -> bytes:
    """Does the URL encoding for a server that ignored `encoding-type`.

    An XML parser would refuse a key's control characters, and turn its CR into LF.
    """
    code = int(match[1]) if match[1] else int(match[2], 16) if match[2] else match[0][0]
    return b"%%%02X" % code if code < 0x80 else match[0]


def _decode(text: str) -> str:
    return unquote_plus(text, errors="surrogateescape") if "%" in text or "+" in text else text


def remembering(read: Callable[[bytes], T]) -> Callable[[bytes], T]:
    """Wraps `read` in a cache for small documents, which most objects of a bucket share.

    Results are shared, so callers must not change them.
    """
    cached = lru_cache(maxsize=64)(read)
    return lambda body: cached(body) if len(body) < _MAX_CACHED_BYTES else read(body)


def parse_tags(body: bytes) -> dict[str, str]:
    tags = parse(body, "Tagging", "the tag set").iterfind("TagSet/Tag")
    return {tag.findtext("Key", ""): tag.findtext("Value", "") for tag in tags}


def render_tags(tags: Mapping[str, str]) -> bytes:
    items = "".join(
        f"<Tag><Key>{escape(key)}</Key><Value>{escape(value)}</Value></Tag>"
        for key, value in tags.items()
    )
    return f"<Tagging><TagSet>{items}</TagSet></Tagging>".encode()
