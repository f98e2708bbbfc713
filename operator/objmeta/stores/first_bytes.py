"""The start of an object's content, as it is stored."""

from objmeta.policy.content import FIRST_BYTES
from objmeta.stores.errors import TransientError
from objmeta.stores.http.session import Reply
from objmeta.stores.http.wire import UpTo
from objmeta.stores.protocol import ObjectState

RANGE = {"range": f"bytes=0-{FIRST_BYTES - 1}"}
LIMIT = UpTo(FIRST_BYTES)  # A store may ignore the range.


def stored_bytes(reply: Reply, state: ObjectState) -> bytes | None:
    """None unless the reply describes the object as its HEAD did: some stores unpack on reading."""
    headers = reply.headers
    whole = headers.get("content-range", "").rpartition("/")[2] or headers.get("content-length")
    etag = headers.get("etag", state.etag).strip('"')
    is_alike = headers.get("content-encoding") == state.headers.get("content-encoding")
    if not is_alike or etag.startswith("W/"):
        return None
    if etag != state.etag:
        raise TransientError("ConcurrentUpload", "the object is uploaded again and again")
    return reply.body if whole == str(state.size) else None
