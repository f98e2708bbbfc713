"""What Ceph's gateway does alike through both its APIs, as seen on version 16."""

import re
from collections.abc import Mapping, Sequence

from objmeta.policy.fields import METADATA, STANDARD_HEADERS, Change
from objmeta.stores.errors import UnsafeChangeError

NAME = "Ceph RGW"
NO_SWIFT_REMOVAL = "Ceph's Swift API cannot remove a standard header; provider: s3 can"

# Swift's own ids end after the second part.
_REQUEST_ID = re.compile(r"tx[0-9a-f]{21}-[0-9a-f]{10}-[0-9a-f]+-.+")


def is_ceph(headers: Mapping[str, str]) -> bool:
    request_id = headers.get("x-amz-request-id") or headers.get("x-trans-id", "")
    return "x-rgw-object-type" in headers or _REQUEST_ID.fullmatch(request_id) is not None


def check_custom_keys(changes: Sequence[Change]) -> None:
    renamed = [c.field for c in changes if c.field.startswith(METADATA) and "_" in c.field]
    if renamed:
        message = f"Ceph stores _ in a custom key as -; write {renamed[0].replace('_', '-')}"
        raise UnsafeChangeError("Unsupported", message, renamed)


def check_swift_removals(changes: Sequence[Change]) -> None:
    if removed := [c.field for c in changes if c.field in STANDARD_HEADERS and c.after is None]:
        raise UnsafeChangeError("Unsupported", NO_SWIFT_REMOVAL, removed)
