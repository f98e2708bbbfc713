"""Reads the attributes that an upload or an edit sends, enforcing OBS's limits."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

from objmeta.sandbox.obs.call import Call
from objmeta.sandbox.obs.model import METADATA_PREFIX, REDIRECT_HEADER, STANDARD_HEADERS
from objmeta.sandbox.obs.wire import ObsError

BASIC_CLASSES = ("STANDARD", "WARM", "COLD")
ALL_CLASSES = (*BASIC_CLASSES, "DEEP_ARCHIVE", "INTELLIGENT_TIERING")
MAX_METADATA_BYTES = 8 * 1024
MAX_REDIRECT_BYTES = 2 * 1024


def sent_headers(call: Call) -> dict[str, str]:
    """Returns the standard headers and the redirect that the request sets on the object."""
    names = (*STANDARD_HEADERS, REDIRECT_HEADER)
    headers = {name: call.headers[name] for name in names if name in call.headers}
    try:
        "".join(headers.values()).encode()
    except UnicodeEncodeError:
        raise ObsError(400, "InvalidArgument", "Header values must be UTF-8.") from None
    if (redirect := headers.get(REDIRECT_HEADER)) is not None:
        if not redirect.startswith(("/", "http://", "https://")):
            raise ObsError(400, "InvalidArgument", "A redirect is a path or an HTTP(S) URL.")
        if len(redirect.encode()) > MAX_REDIRECT_BYTES:
            raise ObsError(400, "InvalidArgument", "The redirect is longer than 2 KB.")
    return headers


def sent_metadata(call: Call) -> dict[str, str]:
    """Returns the request's custom metadata, without the x-obs-meta- prefix in its names."""
    metadata = {
        name.removeprefix(METADATA_PREFIX): value
        for name, value in call.headers.items()
        if name.startswith(METADATA_PREFIX)
    }
    if "" in metadata:
        raise ObsError(400, "InvalidArgument", "A custom metadata key is empty.")
    if not all((key + value).isascii() for key, value in metadata.items()):
        raise ObsError(400, "InvalidArgument", "Custom metadata must be ASCII.")
    check_metadata_size(metadata)
    return metadata


def check_metadata_size(metadata: Mapping[str, str]) -> None:
    if sum(len((key + value).encode()) for key, value in metadata.items()) > MAX_METADATA_BYTES:
        raise ObsError(400, "MetadataTooLarge", "Custom metadata is larger than 8 KB.")


def sent_storage_class(call: Call, accepted: Collection[str]) -> str | None:
    storage_class = call.headers.get("x-obs-storage-class")
    if storage_class is not None and storage_class not in accepted:
        raise ObsError(400, "InvalidStorageClass", f"Choose one of {', '.join(accepted)}.")
    return storage_class


def sent_expiry(call: Call, last_modified: datetime) -> datetime | None:
    """Returns when the object is to expire, or None if the request has no x-obs-expires.

    That header is a number of days, counted from `last_modified`.
    """
    days = call.headers.get("x-obs-expires")
    if days is None:
        return None
    try:
        expiry = last_modified + timedelta(days=int(days))
    except (ValueError, OverflowError):
        raise ObsError(400, "InvalidArgument", "x-obs-expires is a number of days.") from None
    if expiry <= call.now:
        raise ObsError(400, "InvalidArgument", "x-obs-expires must exceed the object's age.")
    return expiry
