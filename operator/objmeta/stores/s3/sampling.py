"""This module reads the two ends of an object, to see whether a copy left its content alone."""

import asyncio
import hashlib

from objmeta.policy.scratch import is_scratch
from objmeta.stores.errors import (
    BucketError,
    NotFoundError,
    StoreError,
    ThrottledError,
    TransientError,
    UnreachableError,
)
from objmeta.stores.http.session import MAX_REPLY_BYTES
from objmeta.stores.protocol import CONTENT_UNREADABLE, SMALLEST_PART, ObjectState, Sample
from objmeta.stores.rest.failures import error_for
from objmeta.stores.rest.settings import Send
from objmeta.stores.s3.checksums import checksum

END_BYTES = MAX_REPLY_BYTES // 4


async def read_sample(send: Send, state: ObjectState) -> Sample:
    """Hashes both ends of the object, or all of it if it is small.

    A scratch object counts as small up to one part more. The stored checksums are verified only if
    the whole content is read.
    """
    is_whole = state.size <= 2 * END_BYTES + SMALLEST_PART * is_scratch(state.entry.key)
    ends = (0, state.size - END_BYTES)
    ranges = [{}] if is_whole else [{"range": f"bytes={at}-{at + END_BYTES - 1}"} for at in ends]
    content = b"".join([await _read(send, state, headers) for headers in ranges])
    wrong = await asyncio.to_thread(_wrong_checksums, state, content) if is_whole else frozenset()
    return Sample(hashlib.sha256(content).hexdigest(), is_whole, wrong)


async def _read(send: Send, state: ObjectState, headers: dict[str, str]) -> bytes:
    try:
        reply = await send(
            "GET", state.entry.key, {}, headers, b"", MAX_REPLY_BYTES + SMALLEST_PART
        )
        if not reply.ok:
            raise error_for(reply, "x-amz-", "s3:GetObject, and kms:Decrypt for a KMS key")
    except (BucketError, NotFoundError, ThrottledError, UnreachableError):
        raise
    except StoreError as error:
        message = f"the content cannot be read: {error.message}"
        raise error.recast(type(error), message, CONTENT_UNREADABLE) from None
    if reply.headers.get("etag", state.etag).strip('"') != state.etag:
        raise TransientError("ConcurrentUpload", "the object is uploaded again and again")
    return reply.body


def _wrong_checksums(state: ObjectState, content: bytes) -> frozenset[str]:
    """Returns the names of the stored checksums that do not match the content."""
    return frozenset(
        name
        for name, value in state.checksums.items()
        if checksum(name, content) not in (None, value)
    )
