"""Extracts the keys that a notification names, in every sender's format. It is pure."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

from objmeta.engine.listing.named_keys import flaw_of
from objmeta.policy.models import Bucket

MAX_BODY_BYTES = 2**20
MAX_KEYS = 10_000
_MOST_WRAPPERS = 6
# The events are named one by one, since MinIO can announce reads too, and so each of our own reads.
_WORTH_A_READ = re.compile(
    r"Object ?(Created|Tag|Restore:? ?Completed|Storage Class)|LifecycleTransition"
)
_SUBSCRIPTION = "SubscriptionConfirmation"


class UnreadableError(Exception):
    """A body is not a notification that can be read. The message holds nothing of the body."""


class TooLargeError(UnreadableError):
    """A body has too many bytes, or names too many keys."""


class Notice(NamedTuple):
    """What one notification says: the keys to read, or a request to confirm a subscription."""

    keys: list[str]
    asks_to_subscribe: bool = False


def read_notice(body: bytes, bucket: Bucket) -> Notice:
    """Returns the bucket's distinct keys that the body names. Raises UnreadableError."""
    if len(body) > MAX_BODY_BYTES:
        raise TooLargeError(f"the body is over the limit of {MAX_BODY_BYTES >> 20} MiB; split it")
    document = _parsed(body)
    if _SUBSCRIPTION in (_at(document, "Type"), _at(document, "type")):
        return Notice([], asks_to_subscribe=True)
    keys: dict[str, None] = {}
    for count, candidates in enumerate(_candidate_keys(document, bucket, _MOST_WRAPPERS), 1):
        if count > MAX_KEYS:
            raise TooLargeError(f"the body names over {MAX_KEYS:,} keys; split it")
        keys.update(dict.fromkeys(candidates))
    return Notice(list(keys))


def _parsed(text: bytes | str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise UnreadableError('the body is not JSON; send {"keys": ["site/a.css"]}') from None


def _candidate_keys(document: Any, bucket: Bucket, depth: int) -> Iterator[list[str]]:
    """Yields the possible keys of each object named, unwrapping at most `depth` levels.

    An object has two if it is unknown whether the sender URL-encodes keys.
    """
    if not depth:
        raise UnreadableError("the body is wrapped too many times; send the event itself")
    match document:
        case {"keys": list(keys)}:
            for position, key in enumerate(keys):
                flaw = flaw_of(key) if isinstance(key, str) else "is not text"
                if flaw:
                    raise UnreadableError(f"keys[{position}] {flaw}; give an object's whole key")
                yield [key]
        case {"Records": list(records)}:
            for record in records:
                yield from _of_record(record, bucket)
        case list(events) | {"events": list(events)}:
            for event in events:
                yield from _candidate_keys(event, bucket, depth - 1)
        case {"Type": "Notification", "Message": str(text)} | {  # SNS, and Huawei's SMN
            "type": "Notification",
            "message": str(text),
        }:
            yield from _candidate_keys(_parsed(text), bucket, depth - 1)
        case {"detail-type": str(name), "detail": detail}:  # EventBridge
            yield from _of_event(name, detail, bucket, None)
        case {"specversion": _} | {"data": {"obs": _}}:
            yield from _of_cloud_event(document, bucket)
        case (
            {"Event": str()}  # S3's test message
            | {"Type": "UnsubscribeConfirmation"}
            | {"type": "UnsubscribeConfirmation"}
        ):
            pass
        case _:
            raise UnreadableError('the body is no known event; send {"keys": ["site/a.css"]}')


def _of_record(record: Any, bucket: Bucket) -> Iterator[list[str]]:
    source = _at(record, "eventSource")
    # OBS calls itself aws:s3 too, and does not say how it encodes.
    is_aws = source == "aws:s3" and bucket.provider == "s3"
    is_encoded: bool | None = None
    if source == "ceph:s3":
        is_encoded = False
    elif is_aws or source == "minio:s3":
        is_encoded = True
    subject = _at(record, "s3") or _at(record, "obs")
    return _of_event(_at(record, "eventName"), subject, bucket, is_encoded)


def _of_cloud_event(event: dict[str, Any], bucket: Bucket) -> Iterator[list[str]]:
    data = _parsed(event["data"]) if isinstance(event.get("data"), str) else event.get("data")
    subject = _at(data, "obs") or _at(data, "s3") or {"object": {"key": event.get("subject")}}
    return _of_event(_at(data, "eventName") or event.get("type"), subject, bucket, None)


def _of_event(
    name: Any, subject: Any, bucket: Bucket, is_encoded: bool | None
) -> Iterator[list[str]]:
    """Yields the possible keys of an event's object, unless the event is of no concern.

    An event that does not say what happened, or in which bucket, is worth a read. `is_encoded` is
    None if it is unknown whether the key is URL-encoded.
    """
    if isinstance(name, str) and not _WORTH_A_READ.search(name):
        return
    without_tenant = bucket.name.rpartition(":")[2]
    if _at(subject, "bucket", "name") not in (None, bucket.name, without_tenant):
        return
    key = _at(subject, "object", "key")
    if not isinstance(key, str):
        raise UnreadableError("an event names no object key; send only events about objects")
    decoded = unquote_plus(key, errors="surrogateescape")
    candidates = [key, decoded] if is_encoded is None else [decoded if is_encoded else key]
    yield [candidate for candidate in candidates if not flaw_of(candidate)]


def _at(document: Any, *path: str) -> Any:
    """Returns the value at a path of nested JSON objects, or None if there is none."""
    for name in path:
        document = document.get(name) if isinstance(document, dict) else None
    return document
