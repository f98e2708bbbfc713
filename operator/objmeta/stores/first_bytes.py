"""This module helps to fetch the first bytes of an object, exactly as they are stored."""

from objmeta.policy.content import FIRST_BYTES
from objmeta.stores.errors import TransientError
from objmeta.stores.http.session import Reply
from objmeta.stores.http.wire import UpTo
from objmeta.stores.protocol import ObjectState

RANGE = {"range": f"bytes=0-{FIRST_BYTES - 1}"}
LIMIT = UpTo(FIRST_BYTES)  # A store may ignore the range.


def stored_bytes(reply: Reply, state: ObjectState) -> bytes | None:
    """Returns the reply's body, or None if it may not be the stored bytes.

    Some stores decompress an object when it is read, so the reply must describe the object as its
    HEAD did. Raises TransientError if the object has been replaced since then.
    """
    headers = reply.headers
    size = headers.get("content-range", "").rpartition("/")[2] or headers.get("content-length")
    etag = headers.get("etag", state.etag).strip('"')
    has_same_encoding = headers.get("content-encoding") == state.headers.get("content-encoding")
    if not has_same_encoding or etag.startswith("W/"):
        return None
    if etag != state.etag:
        raise TransientError("ConcurrentUpload", "the object is uploaded again and again")
    return reply.body if size == str(state.size) else None
