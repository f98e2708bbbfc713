"""Emulates encryption with a customer's key (SSE-C). Keys are compared; nothing is encrypted."""

import base64

from objmeta.sandbox.obs.call import Call, base64_md5
from objmeta.sandbox.obs.model import StoredObject
from objmeta.sandbox.obs.wire import ObsError

_ALGORITHM = "x-obs-server-side-encryption-customer-algorithm"
_KEY = "x-obs-server-side-encryption-customer-key"
_KEY_MD5 = "x-obs-server-side-encryption-customer-key-md5"
_KEY_BYTES = 32


def sent_key(call: Call) -> bytes | None:
    """Returns the request's validated SSE-C key, or None if it has no SSE-C header."""
    algorithm, encoded, md5 = (call.headers.get(name) for name in (_ALGORITHM, _KEY, _KEY_MD5))
    if algorithm is None and encoded is None and md5 is None:
        return None
    try:
        key = base64.b64decode(encoded or "", validate=True)
    except ValueError:
        key = b""
    if algorithm != "AES256" or len(key) != _KEY_BYTES or md5 != base64_md5(key):
        raise ObsError(400, "InvalidArgument", "SSE-C takes AES256, a 256-bit key and its MD5.")
    return key


def check_key(call: Call, stored: StoredObject) -> None:
    """Refuses the request if its SSE-C key is missing, wrong, or needless for this object."""
    key = sent_key(call)
    if stored.sse_c_key is None:
        if key is not None and not call.quirks.ignores_needless_sse_c_key:
            raise ObsError(400, "InvalidRequest", "The object does not use SSE-C.")
    elif key is None:
        raise ObsError(400, "InvalidRequest", "The object uses SSE-C; send its key.")
    elif key != stored.sse_c_key:
        raise ObsError(403, "AccessDenied", "This is not the object's SSE-C key.")


def key_headers(stored: StoredObject) -> dict[str, str]:
    """Returns the response headers that describe the object's SSE-C key, if it has one."""
    if stored.sse_c_key is None:
        return {}
    return {_ALGORITHM: "AES256", _KEY_MD5: base64_md5(stored.sse_c_key)}
