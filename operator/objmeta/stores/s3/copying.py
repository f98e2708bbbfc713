"""What a self-copy has to carry, and which objects none can carry whole."""

import time
from collections.abc import Mapping

from objmeta.policy import units
from objmeta.policy.fields import STORAGE_CLASS
from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.protocol import Edit, ObjectState

MAX_COPY_BYTES = 5 * 2**30

ENCRYPTION = "x-amz-server-side-encryption"
LOCK_MODE = "x-amz-object-lock-mode"
_BUCKET_KEY = f"{ENCRYPTION}-bucket-key-enabled"
_RETAIN_UNTIL = "x-amz-object-lock-retain-until-date"
_CARRIED = (
    ENCRYPTION,
    f"{ENCRYPTION}-aws-kms-key-id",
    _BUCKET_KEY,
    LOCK_MODE,
    _RETAIN_UNTIL,
    "x-amz-object-lock-legal-hold",
    "x-amz-object-lock-event-hold",
    "x-amz-object-lock-event-hold-duration-days",
    "x-amz-object-lock-event-hold-duration-years",
    "x-robots-tag",  # Swift's s3api stores it
)
_ARCHIVES = ("GLACIER", "DEEP_ARCHIVE")


def carried_headers(head: Mapping[str, str]) -> dict[str, str]:
    """Those that no policy can name, and that a copy would otherwise take from the bucket."""
    carried = {name: head[name] for name in _CARRIED if name in head}
    if carried.get(ENCRYPTION) == "aws:kms":
        carried.setdefault(_BUCKET_KEY, "false")
    retained_until = units.instant(head.get(_RETAIN_UNTIL, ""))
    if retained_until and retained_until.timestamp() <= time.time():
        # It protects nothing any more, and S3 refuses to set it again.
        del carried[_RETAIN_UNTIL]
        carried.pop(LOCK_MODE, None)
    return carried


def kept_of(head: Mapping[str, str]) -> dict[str, str]:
    """What a second read must show unchanged. S3 adds AES256, which no reader notices, to all."""
    return {
        name: "" if value == "AES256" else value
        for name, value in carried_headers(head).items()
        if value.lower() not in ("false", "off")
    }


def is_archived(state: ObjectState) -> bool:
    return state.fields[STORAGE_CLASS] in _ARCHIVES or "x-amz-archive-status" in state.headers


def check_copyable(edit: Edit) -> None:
    state = edit.state
    is_restored = 'ongoing-request="false"' in state.headers.get("x-amz-restore", "")
    if state.entry.version_id:
        raise UnsafeChangeError("OldVersion", "S3 cannot edit a version; only its tags can change")
    if state.size > MAX_COPY_BYTES:
        raise UnsafeChangeError("TooLarge", "S3 copies at most 5 GB in one call; upload it again")
    if is_archived(state) and not (is_restored and edit.target[STORAGE_CLASS] not in _ARCHIVES):
        raise UnsafeChangeError(
            "Archived", "an archived object is copied only once restored, and into another class"
        )
    if state.headers.get("x-amz-missing-meta", "0") != "0" or not _is_signable(edit):
        raise UnsafeChangeError(
            "HiddenMetadata",
            "the object has metadata that HTTP cannot carry, and a copy would lose",
        )


def _is_signable(edit: Edit) -> bool:
    """Whether every byte is UTF-8, as the signature needs."""
    try:
        "".join((*edit.target, *edit.target.values(), *edit.state.kept.values())).encode()
    except UnicodeEncodeError:
        return False
    return True
