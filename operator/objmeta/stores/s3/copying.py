"""This module says what a self-copy must resend, and which objects no copy can preserve."""

import re
import time
from collections.abc import Mapping
from functools import lru_cache

from objmeta.policy import units
from objmeta.policy.fields import CONTENT_DISPOSITION, STORAGE_CLASS
from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.headers import FICKLE
from objmeta.stores.protocol import Edit, ObjectState
from objmeta.stores.s3.checksums import CHECKSUM_PREFIX, part_count

MAX_COPY_BYTES = 5 * 2**30
_SLOWEST_COPY = 10 * 2**20  # bytes a second

ENCRYPTION = "x-amz-server-side-encryption"
LOCK_MODE = "x-amz-object-lock-mode"
RETAIN_UNTIL = "x-amz-object-lock-retain-until-date"
LEGAL_HOLD = "x-amz-object-lock-legal-hold"
EVENT_HOLD = "x-amz-object-lock-event-hold"
_BUCKET_KEY = f"{ENCRYPTION}-bucket-key-enabled"
# A copy must resend these headers, although no policy can name them.
_CARRIED = (
    ENCRYPTION,
    f"{ENCRYPTION}-aws-kms-key-id",
    f"{ENCRYPTION}-context",  # MinIO shows this header.
    _BUCKET_KEY,
    LOCK_MODE,
    RETAIN_UNTIL,
    LEGAL_HOLD,
    EVENT_HOLD,
    f"{EVENT_HOLD}-duration-days",
    f"{EVENT_HOLD}-duration-years",
    "x-robots-tag",  # Swift's s3api stores this header.
)
_ARCHIVES = ("GLACIER", "DEEP_ARCHIVE")
# A copy need not resend these headers: they describe the reply, the object's past or its bucket.
_HARMLESS = re.compile(
    r"accept-ranges|access-control-.*|connection|content-(length|md5)|date|etag|keep-alive"
    r"|last-modified|server|set-cookie|strict-transport-security|transfer-encoding|via"
    r"|.*-request-?id|x-envoy-.*|x-trans-id"
    r"|x-amz-(checksum-.*|expiration|id-2|mp-parts-count|replication-status|request-charged)"
    r"|x-amz-(restore|sdk-checksum-algorithm|tagging-count|version-id)"
    r"|x-(oss|cos)-force-download"
)
# Only a request has these headers. A server that shows one stores whatever it is sent.
_REQUEST_ONLY = re.compile(
    r"x-amz-(date|content-sha256|copy-source.*|.*-directive|security-token|user-agent|trailer"
    r"|decoded-content-length|request-payer|expected-bucket-owner|acl|grant-.*)"
)
# These headers are a server's own record of something that the API shows too, such as
# seaweed-x-amz-acl.
_RESTATED = re.compile(r".+-x-amz-.+|x-amz-tagging-.+")
_FORCED_DOWNLOAD = ("x-oss-force-download", "x-cos-force-download")


def carried_headers(head: Mapping[str, str]) -> dict[str, str]:
    """Returns the headers that no policy can name, and a copy would else take from the bucket."""
    if head.keys().isdisjoint(_CARRIED):
        return {}
    carried = {name: head[name] for name in _CARRIED if name in head}
    if carried.get(ENCRYPTION) == "aws:kms":
        carried.setdefault(_BUCKET_KEY, "false")
    retained_until = units.instant(head[RETAIN_UNTIL]) if RETAIN_UNTIL in head else None
    if retained_until and retained_until.timestamp() <= time.time():
        # An expired retention protects nothing, and S3 refuses to set it again.
        del carried[RETAIN_UNTIL]
        carried.pop(LOCK_MODE, None)
    return carried


def kept_of(head: Mapping[str, str]) -> dict[str, str]:
    """Returns the carried headers that a read after the copy must show unchanged.

    AES256 gets an empty value, so that it only must not vanish: S3 adds it to every object, and no
    reader notices it.
    """
    carried = carried_headers(head)
    return carried and {
        name: "" if value == "AES256" else value
        for name, value in carried.items()
        if value.lower() not in ("false", "off")
    }


@lru_cache(maxsize=1024)
def is_understood(header: str) -> bool:
    """Whether objmeta knows what a header that is no field means for a copy."""
    return header in _CARRIED or any(
        pattern.fullmatch(header) for pattern in (_HARMLESS, FICKLE, _REQUEST_ONLY, _RESTATED)
    )


def echoed_headers(head: Mapping[str, str]) -> dict[str, str]:
    """Returns the headers that a server stores without knowing them, and a copy must resend.

    Such a server gives itself away by showing `x-amz-content-sha256`, which only requests have.
    """
    if "x-amz-content-sha256" not in head:
        return {}
    return {
        name: value
        for name, value in head.items()
        if name.startswith("x-amz-")
        and not _REQUEST_ONLY.fullmatch(name)
        and (name.startswith(CHECKSUM_PREFIX) or not is_understood(name))
    }


def is_large(state: ObjectState) -> bool:
    """Whether the object is over the size that AWS copies in one request."""
    return state.size > MAX_COPY_BYTES


def seconds_to_copy(size: int) -> int:
    """Returns the time that a copy of this size gets on top of the usual time-out."""
    return size // _SLOWEST_COPY


def forces_download(head: Mapping[str, str]) -> bool:
    """Whether the reply shows `attachment` whatever is stored, as Alibaba's and Tencent's may."""
    return any(name in head for name in _FORCED_DOWNLOAD)


def is_multipart(state: ObjectState) -> bool:
    return part_count(state.etag) > 0


def has_digest_for_etag(state: ObjectState) -> bool:
    """Whether the ETag is the content's MD5, so that a copy has the same one."""
    is_md5 = re.fullmatch(r"[0-9a-f]{32}", state.etag) is not None
    return is_md5 and "kms" not in state.headers.get(ENCRYPTION, "")


def is_archived(state: ObjectState) -> bool:
    return state.fields.get(STORAGE_CLASS) in _ARCHIVES or "x-amz-archive-status" in state.headers


def check_copyable(edit: Edit) -> None:
    """Raises UnsafeChangeError if the object cannot be copied, or a copy would lose metadata."""
    state = edit.state
    is_restored = 'ongoing-request="false"' in state.headers.get("x-amz-restore", "")
    if state.entry.version_id:
        raise UnsafeChangeError("OldVersion", "S3 cannot edit a version; only its tags can change")
    if is_archived(state) and not (is_restored and edit.target[STORAGE_CLASS] not in _ARCHIVES):
        raise UnsafeChangeError(
            "Archived", "an archived object is copied only once restored, and into another class"
        )
    if state.headers.get("x-amz-missing-meta", "0") != "0" or not _is_signable(edit):
        raise UnsafeChangeError(
            "HiddenMetadata",
            "the object has metadata that HTTP cannot carry, and a copy would lose",
        )
    if forces_download(state.headers) and not edit.is_named(CONTENT_DISPOSITION):
        raise UnsafeChangeError(
            "HiddenMetadata",
            "a copy must resend Content-Disposition, and this endpoint shows `attachment` "
            "whatever is stored; use a custom domain, or set contentDisposition",
        )
    if _is_shown_unpacked(state):
        raise UnsafeChangeError(
            "HiddenMetadata",
            "the store shows this object unpacked, so a copy would lose its Content-Encoding",
        )


def _is_shown_unpacked(state: ObjectState) -> bool:
    """Whether the store may decompress the object on reading, and hide its Content-Encoding."""
    shown_as = state.headers.get("content-encoding", "identity")
    return (
        state.etag.startswith("W/")
        or state.headers.get("x-goog-stored-content-encoding", shown_as) != shown_as
        or ("content-length" not in state.headers and state.entry.size != 0)
    )


def _is_signable(edit: Edit) -> bool:
    """Whether every name and value is valid UTF-8, as the signature needs."""
    try:
        "".join((*edit.target, *edit.target.values(), *edit.state.kept.values())).encode()
    except UnicodeEncodeError:
        return False
    return True
