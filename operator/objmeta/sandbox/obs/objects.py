"""Implements the operations that upload, read and delete an object."""

import re
from datetime import timedelta
from fnmatch import fnmatchcase

from aiohttp import web

from objmeta.sandbox.obs import attributes, encryption, tagging
from objmeta.sandbox.obs.call import Call, version_headers
from objmeta.sandbox.obs.model import METADATA_PREFIX, StoredObject
from objmeta.sandbox.obs.wire import ObsError, http_date

MAX_KEY_LENGTH = 1024


def put_object(call: Call) -> web.Response:
    call.require("obs:object:PutObject")
    if "x-obs-copy-source" in call.headers:
        raise ObsError(501, "NotImplemented", "The emulator does not copy objects.")
    if len(call.key) > MAX_KEY_LENGTH:
        raise ObsError(400, "KeyTooLongError", f"A key has at most {MAX_KEY_LENGTH} characters.")
    call.check_digests()
    stored = call.bucket.put(
        call.key,
        call.body,
        headers=attributes.sent_headers(call),
        metadata=attributes.sent_metadata(call),
        tags=tagging.sent_tags(call),
        storage_class=attributes.sent_storage_class(call, attributes.ALL_CLASSES) or "STANDARD",
        last_modified=call.now,
        expiry=attributes.sent_expiry(call, call.now),
        sse_c_key=encryption.sent_key(call),
    )
    headers = {"etag": stored.quoted_etag} | version_headers(stored)
    return web.Response(headers=headers | encryption.key_headers(stored))


def read_object(call: Call) -> web.Response:
    """Serves both GET and HEAD; aiohttp leaves the body out of the latter."""
    call.require("obs:object:GetObjectVersion" if call.version_id else "obs:object:GetObject")
    stored = call.find_object()
    encryption.check_key(call, stored)
    if call.method == "GET" and stored.archived and not stored.restored:
        raise ObsError(403, "InvalidObjectState", "Restore the object before downloading it.")
    headers = (
        _editable_headers(call, stored)
        | _system_headers(call, stored)
        | version_headers(stored)
        | encryption.key_headers(stored)
        | _cors_headers(call)
        | stored.extra_headers
    )
    wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", call.headers.get("range", ""))
    first, last = map(int, wanted.groups()) if wanted and call.method == "GET" else (0, 0)
    if not first < last < len(stored.body):  # OBS ignores a range that it finds invalid.
        return web.Response(body=stored.body, headers=headers)
    del headers["content-length"]
    headers["content-range"] = f"bytes {first}-{last}/{len(stored.body)}"
    return web.Response(status=206, body=stored.body[first : last + 1], headers=headers)


def delete_object(call: Call) -> web.Response:
    call.require("obs:object:DeleteObjectVersion" if call.version_id else "obs:object:DeleteObject")
    affected = call.bucket.delete(call.key, call.version_id)
    return web.Response(status=204, headers=version_headers(affected))


def _editable_headers(call: Call, stored: StoredObject) -> dict[str, str]:
    """Returns the response headers for the object's standard headers and custom metadata."""
    headers = stored.headers | {METADATA_PREFIX + k: v for k, v in stored.metadata.items()}
    if call.quirks.default_content_type:
        headers.setdefault("content-type", "binary/octet-stream")
    if call.quirks.forces_attachment and not call.via_custom_domain:
        headers["content-disposition"] = "attachment"
    return headers


def _system_headers(call: Call, stored: StoredObject) -> dict[str, str]:
    """Returns the response headers that OBS derives from the object's state."""
    headers = {
        "content-length": str(len(stored.body)),
        "etag": stored.quoted_etag,
        "last-modified": http_date(stored.last_modified),
    }
    if stored.storage_class != "STANDARD":
        headers["x-obs-storage-class"] = stored.storage_class
    if stored.archived and stored.restored:
        until = http_date(call.now + timedelta(days=1))
        headers["x-obs-restore"] = f'ongoing-request="false", expiry-date="{until}"'
    if stored.expiry is not None:
        headers["x-obs-expiration"] = f'expiry-date="{http_date(stored.expiry)}"'
    if stored.appendable:
        headers["x-obs-object-type"] = "Appendable"
    may_read_tags = call.bucket.tagging and "obs:object:GetObjectTagging" not in call.account.denied
    if stored.tags and may_read_tags:
        headers["x-obs-tagging-count"] = str(len(stored.tags))
    return headers


def _cors_headers(call: Call) -> dict[str, str]:
    origin = call.headers.get("origin")
    if not origin or not any(fnmatchcase(origin, rule) for rule in call.bucket.cors_origins):
        return {}
    headers = {
        "access-control-allow-origin": origin,
        "access-control-allow-methods": "GET,HEAD",
        "access-control-expose-headers": "ETag",
        "access-control-max-age": "3000",
    }
    if requested := call.headers.get("access-control-request-headers"):
        headers["access-control-allow-headers"] = requested
    return headers
