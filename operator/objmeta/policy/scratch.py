"""The keys of the scratch objects that objmeta makes to try a store out."""

import re
import secrets

from objmeta.policy.templates import extension

SCRATCH_MARK = ".objmeta-rehearsal-"
_LONGEST_EXTENSION = 16
_LEASE = ".multipart-upload-lease"  # longer than any twin's extension
_SCRATCH_NAME = re.compile(rf"{re.escape(SCRATCH_MARK)}[0-9a-f]{{16}}(\.[^/.]+)?")


def scratch_key(beside: str) -> str:
    """In the same folder and with the same extension, so that the same rights apply."""
    folder, ending = beside[: beside.rfind("/") + 1], extension(beside)
    suffix = f".{ending}" if 0 < len(ending) <= _LONGEST_EXTENSION else ""
    return f"{folder}{SCRATCH_MARK}{secrets.token_hex(8)}{suffix}"


def is_scratch(key: str) -> bool:
    """Strict, since these are the only keys that objmeta ever deletes."""
    return SCRATCH_MARK in key and _SCRATCH_NAME.fullmatch(key.rpartition("/")[2]) is not None


def lease_key(beside: str) -> str:
    return f"{beside[: beside.rfind('/') + 1]}{SCRATCH_MARK}{secrets.token_hex(8)}{_LEASE}"


def is_lease(key: str) -> bool:
    return key.endswith(_LEASE) and is_scratch(key)
