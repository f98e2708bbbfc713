"""Makes and recognises the keys of objmeta's own scratch objects: rehearsal twins and leases."""

import re
import secrets

from objmeta.policy.templates import extension

SCRATCH_MARK = ".objmeta-rehearsal-"
_LONGEST_EXTENSION = 16
# This suffix is longer than `_LONGEST_EXTENSION`, so no twin's key can be taken for a lease.
_LEASE = ".multipart-upload-lease"
_SCRATCH_NAME = re.compile(rf"{re.escape(SCRATCH_MARK)}[0-9a-f]{{16}}(\.[^/.]+)?")


def scratch_key(beside: str) -> str:
    """Returns a new key with the folder and extension of `beside`, so the same rights apply."""
    folder = beside[: beside.rfind("/") + 1]
    ending = extension(beside)
    suffix = f".{ending}" if 0 < len(ending) <= _LONGEST_EXTENSION else ""
    return f"{folder}{SCRATCH_MARK}{secrets.token_hex(8)}{suffix}"


def is_scratch(key: str) -> bool:
    """Whether this is a scratch key. The test is strict, since objmeta deletes only these."""
    return SCRATCH_MARK in key and _SCRATCH_NAME.fullmatch(key.rpartition("/")[2]) is not None


def lease_key(beside: str) -> str:
    """Returns a new key, in the folder of `beside`, for the lease on a multipart upload."""
    return f"{beside[: beside.rfind('/') + 1]}{SCRATCH_MARK}{secrets.token_hex(8)}{_LEASE}"


def is_lease(key: str) -> bool:
    return key.endswith(_LEASE) and is_scratch(key)
