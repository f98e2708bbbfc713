"""This module reads and computes the checksums that S3 stores beside an object's content."""

import base64
import hashlib
import re
import zlib
from collections.abc import Callable, Mapping
from functools import cache, partial

CHECKSUM_PREFIX = "x-amz-checksum-"
WITH_CHECKSUMS = {f"{CHECKSUM_PREFIX}mode": "ENABLED"}
_WHOLE = "FULL_OBJECT"
_NEVER_COMPOSITE = f"{CHECKSUM_PREFIX}crc64nvme"
_MULTIPART_ETAG = re.compile(r'"?[0-9a-f]++-([0-9]{1,5})"?')


def part_count(etag: str) -> int:
    """Returns the number of parts that an ETag shows, or 0 for an upload in one request."""
    found = _MULTIPART_ETAG.fullmatch(etag)
    return int(found[1]) if found else 0


def stored_checksums(head: Mapping[str, str]) -> dict[str, str]:
    """Returns the object's checksums by header.

    A composite checksum, which is made from those of the parts, gets an empty value, because it
    says nothing of the content by itself.
    """
    # Not every server marks composite checksums, so a multipart object's counts as composite unless
    # the reply says otherwise.
    usual = "COMPOSITE" if part_count(head.get("etag", "")) else _WHOLE
    is_composite = (
        head.get(f"{CHECKSUM_PREFIX}type", usual) != _WHOLE and _NEVER_COMPOSITE not in head
    )
    return {
        name: "" if is_composite or "-" in value else value
        for name, value in head.items()
        if name.startswith(CHECKSUM_PREFIX) and name[len(CHECKSUM_PREFIX) :] not in _NO_CHECKSUMS
    }


def announcement(head: Mapping[str, str]) -> dict[str, str]:
    """Returns the headers that give a multipart upload this object's kind of checksum."""
    return {
        name: text
        for header, value in list(stored_checksums(head).items())[:1]
        for name, text in (
            (f"{CHECKSUM_PREFIX}algorithm", header.removeprefix(CHECKSUM_PREFIX).upper()),
            (f"{CHECKSUM_PREFIX}type", _WHOLE if value else "COMPOSITE"),
        )
    }


def checksum(header: str, content: bytes) -> str | None:
    """Computes the value of a checksum header. Returns None for an unknown algorithm."""
    algorithm = _ALGORITHMS.get(header.removeprefix(CHECKSUM_PREFIX))
    return base64.b64encode(algorithm(content)).decode() if algorithm else None


def _hash(name: str, content: bytes) -> bytes:
    return hashlib.new(name, content, usedforsecurity=False).digest()


def _crc(polynomial: int, width: int, content: bytes) -> bytes:
    """Computes a CRC of `width` bytes in pure Python.

    That is slow, but only a few samples need it, and a fast one needs a compiled library.
    """
    table = _crc_table(polynomial)
    ones = (1 << 8 * width) - 1
    value = ones
    for byte in content:
        value = table[(value ^ byte) & 0xFF] ^ value >> 8
    return (value ^ ones).to_bytes(width)


@cache
def _crc_table(polynomial: int) -> list[int]:
    table = list(range(256))
    for _ in range(8):
        table = [value >> 1 ^ (polynomial if value & 1 else 0) for value in table]
    return table


_NO_CHECKSUMS = ("type", "mode", "algorithm")
_ALGORITHMS: dict[str, Callable[[bytes], bytes]] = {
    "crc32": lambda content: zlib.crc32(content).to_bytes(4),
    "crc32c": partial(_crc, 0x82F63B78, 4),
    "crc64nvme": partial(_crc, 0x9A6C9329AC4BC9B5, 8),
    **{name: partial(_hash, name) for name in ("md5", "sha1", "sha256", "sha512")},
}
