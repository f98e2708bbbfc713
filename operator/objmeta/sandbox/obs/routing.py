"""Picks the operation that a call asks for, and runs it."""

from collections.abc import Callable

from aiohttp import web

from objmeta.sandbox.obs import editing, listing, objects, tagging
from objmeta.sandbox.obs.auth import SUBRESOURCES
from objmeta.sandbox.obs.call import Call
from objmeta.sandbox.obs.wire import ObsError

_PAYER = "x-obs-request-payer"


def _head_bucket(call: Call) -> web.Response:
    call.require("obs:bucket:HeadBucket")
    return web.Response()


def _get_versioning(call: Call) -> web.Response:
    call.require("obs:bucket:GetBucketVersioning")
    status = "<Status>Enabled</Status>" if call.bucket.versioned else ""
    body = f"<VersioningConfiguration>{status}</VersioningConfiguration>"
    return web.Response(text=body, content_type="application/xml")


# An operation is looked up by the method, the kind of target, and the subresource if there is one.
_OPERATIONS: dict[tuple[str, ...], Callable[[Call], web.Response]] = {
    ("HEAD", "bucket"): _head_bucket,
    ("GET", "bucket"): listing.list_objects,
    ("GET", "bucket", "versioning"): _get_versioning,
    ("HEAD", "object"): objects.read_object,
    ("GET", "object"): objects.read_object,
    ("PUT", "object"): objects.put_object,
    ("DELETE", "object"): objects.delete_object,
    ("PUT", "object", "metadata"): editing.edit_metadata,
    ("GET", "object", "tagging"): tagging.get_tags,
    ("PUT", "object", "tagging"): tagging.put_tags,
    ("DELETE", "object", "tagging"): tagging.delete_tags,
}


def dispatch(call: Call) -> web.Response:
    subresources = SUBRESOURCES.intersection(call.query) - {"versionId"}
    operation = _OPERATIONS.get((call.method, "object" if call.key else "bucket", *subresources))
    if operation is None:
        raise ObsError(501, "NotImplemented", "The emulator does not have this operation.")
    if call.bucket.requester_pays and call.headers.get(_PAYER) != "requester":
        raise ObsError(403, "RequestPayerDenied", f"This bucket needs {_PAYER}: requester.")
    with call.bucket.lock:
        response = operation(call)
    if call.bucket.requester_pays:
        response.headers[_PAYER] = "requester"
    return response
