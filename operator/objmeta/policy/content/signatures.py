"""Recognises a format by its first bytes. `filetype` proposes one, and our own list decides."""

import re
import zlib

import filetype

from objmeta.policy.content import CODING, DECODED_TYPE, FIRST_BYTES, NO_CODING, STORED_TYPE
from objmeta.policy.content_types import KNOWN_TYPES

_GZIP = b"\x1f\x8b\x08"
_ZSTD = b"\x28\xb5\x2f\xfd"
_ZSTD_PADDING = re.compile(rb"[\x50-\x5f]\x2a\x4d\x18")
# A font's header goes on with the count of its tables, and the name of the first one.
_SFNT = rb"\x00[\x01-\x40].{6}[ -~]{4}"
_OTHER_KINDS_OF_ZIP = re.compile(rb"mimetype|META-INF/|_rels/|\[Content_Types\]|AndroidManifest")

# The formats that we accept, by the extension that `filetype` gives. Where that library goes by
# four bytes or fewer, which a text could begin with, the bytes must also match our pattern.
# None of these types can run a script on the page's origin.
_ALLOWED = {
    **dict.fromkeys(("avif", "heic", "webp", "tif", "jpg"), rb""),
    **dict.fromkeys(("png", "apng"), rb"\x89PNG\r\n\x1a\n"),
    "gif": rb"GIF8[79]a",
    "bmp": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "ico": rb"\0\0\x01\0[^\0]\0.{4}[\0\x01]\0",
    "psd": rb"8BPS\0\x01",
    **dict.fromkeys(("wav", "aiff", "m4a", "mp4", "m4v", "mov", "avi", "mkv", "webm", "wmv"), rb""),
    "mp3": rb"ID3[\x02-\x04]\0|\xff",
    "aac": rb"",
    "flac": rb"fLaC[\0\x80]\0\0\x22",
    "midi": rb"MThd\0\0\0\x06",
    "ogg": rb"OggS\0\x02",
    "flv": rb"FLV\x01.\0\0\0\x09",
    "mpg": rb"\0\0\x01[\xb3\xba]",
    **dict.fromkeys(("woff", "woff2"), rb""),
    "ttf": rb"\0\x01\0\0" + _SFNT,
    "otf": rb"OTTO" + _SFNT,
    "eot": rb".{34}LP",
    "pdf": rb"%PDF-\d",
    **dict.fromkeys(("docx", "xlsx", "pptx", "odt", "ods", "odp", "epub"), rb"PK\x03\x04"),
    "zip": rb"PK\x03\x04",
    "gz": rb"",
    "bz2": rb"BZh[1-9]1AY&SY",
    "xz": rb"",
    "7z": rb"",
    "zst": re.escape(_ZSTD),
    "wasm": rb"",
}
# These formats share a container, and `filetype` does not tell them apart. The first match wins,
# and an empty extension means that the format is not accepted.
_CONTAINER_VARIANTS = (
    (rb"OggS.{24}(\x80theora|fishead)", "ogv"),
    (rb".{4}ftyp(M4A|M4B)", "m4a"),
    (rb".{4}ftyp3g", "3gp"),
    (rb".{4}ftypqt", "mov"),
    (rb".{4}ftypavi[fs]", "avif"),
    (rb".{4}ftyp(?!isom|iso\d|mp4|M4V|avc1|dash|MSNV|XAVC|hei|mif1|msf1)", ""),
    (rb"(II\*\0|MM\0\*).{4}CR", ""),
)


def facts_in(first_bytes: bytes) -> dict[str, str]:
    """Returns the facts that the bytes show, named as in `facts.py`. An empty object has none."""
    facts = {STORED_TYPE: type_of(first_bytes)}
    if first_bytes.startswith(_GZIP):
        facts |= {CODING: "gzip", DECODED_TYPE: type_of(_inflated(first_bytes))}
    elif first_bytes.startswith(_ZSTD):
        facts[CODING] = "zstd"
    elif first_bytes and not _ZSTD_PADDING.match(first_bytes):
        facts[CODING] = NO_CODING
    return {name: value for name, value in facts.items() if value}


def type_of(first_bytes: bytes) -> str:
    """Returns the media type of the bytes, or "" unless they are surely of an accepted format."""
    ending = filetype.guess_extension(first_bytes) if first_bytes else None
    if ending not in _ALLOWED or not re.match(_ALLOWED[ending], first_bytes, re.DOTALL):
        return ""
    if first_bytes[0] == 0xFF and ending in ("mp3", "aac") and not _has_more_frames(first_bytes):
        return ""
    if ending == "zip" and _OTHER_KINDS_OF_ZIP.search(first_bytes):
        return ""
    found = (
        kind for pattern, kind in _CONTAINER_VARIANTS if re.match(pattern, first_bytes, re.DOTALL)
    )
    return KNOWN_TYPES.get(next(found, ending), "")


def _has_more_frames(sound: bytes) -> bool:
    """Whether the audio has four frames with the same version and sampling rate.

    The two bytes that start one MP3 or AAC frame prove nothing alone.
    """
    is_aac = sound[1] in (0xF1, 0xF9)
    mask = 0xFC if is_aac else 0x0C
    rates = [m[1][0] & mask for m in re.finditer(re.escape(sound[:2]) + b"(.)", sound, re.DOTALL)]
    return len(rates) >= 4 and rates.count(rates[0]) >= 4


def _inflated(gzipped: bytes) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(gzipped, FIRST_BYTES)
    except zlib.error:
        return b""
