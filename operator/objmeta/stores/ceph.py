"""This module holds the quirks of Ceph's gateway that the S3 and Swift stores must know.

They were observed on Ceph 16.
"""

import re
from collections.abc import Mapping, Sequence

from objmeta.policy.fields import METADATA, STANDARD_HEADERS, Change
from objmeta.stores.errors import UnsafeChangeError

NAME = "Ceph RGW"
NO_SWIFT_REMOVAL = "Ceph's Swift API cannot remove a standard header; provider: s3 can"

# This matches Ceph's request ids only: those of OpenStack Swift end after the second part.
_REQUEST_ID = re.compile(r"tx[0-9a-f]{21}-[0-9a-f]{10}-[0-9a-f]+-.+")


def is_ceph(headers: Mapping[str, str]) -> bool:
    """Whether a reply's headers show that Ceph sent it."""
    request_id = headers.get("x-amz-request-id") or headers.get("x-trans-id", "")
    return "x-rgw-object-type" in headers or _REQUEST_ID.fullmatch(request_id) is not None


def check_custom_keys(changes: Sequence[Change]) -> None:
    """Raises UnsafeChangeError for custom keys with `_`, which Ceph would store as `-`."""
    renamed = [c.field for c in changes if c.field.startswith(METADATA) and "_" in c.field]
    if renamed:
        message = f"Ceph stores _ in a custom key as -; write {renamed[0].replace('_', '-')}"
        raise UnsafeChangeError("Unsupported", message, renamed)


def check_swift_removals(changes: Sequence[Change]) -> None:
    """Raises UnsafeChangeError if a standard header is to be removed through the Swift API."""
    if removed := [c.field for c in changes if c.field in STANDARD_HEADERS and c.after is None]:
        raise UnsafeChangeError("Unsupported", NO_SWIFT_REMOVAL, removed)
