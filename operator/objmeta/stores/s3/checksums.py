"""The checksums that S3 stores beside an object's content."""

import base64
import hashlib
import zlib
from collections.abc import Callable, Mapping
from functools import cache, partial

CHECKSUM_PREFIX = "x-amz-checksum-"


def stored_checksums(head: Mapping[str, str]) -> dict[str, str]:
    """By header. One that is made from the parts' checksums is empty: it says nothing alone."""
    is_composite = head.get(f"{CHECKSUM_PREFIX}type") == "COMPOSITE"
    return {
        name: "" if is_composite or "-" in value else value
        for name, value in head.items()
        if name.startswith(CHECKSUM_PREFIX) and name[len(CHECKSUM_PREFIX) :] not in _NO_CHECKSUMS
    }


def checksum(header: str, content: bytes) -> str | None:
    """None for an algorithm that we lack."""
    algorithm = _ALGORITHMS.get(header.removeprefix(CHECKSUM_PREFIX))
    return base64.b64encode(algorithm(content)).decode() if algorithm else None


def _hash(name: str, content: bytes) -> bytes:
    return hashlib.new(name, content, usedforsecurity=False).digest()


def _crc(polynomial: int, width: int, content: bytes) -> bytes:
    """Slow, but it sees a few samples only, and the fast ones need a compiled library."""
    table, ones = _crc_table(polynomial), (1 << 8 * width) - 1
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
