"""This module copies an object onto itself in parts.

Such a copy inherits nothing, so the call that begins the upload carries all the metadata.
"""

import html
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from xml.sax.saxutils import escape

from objmeta.policy.fields import to_text
from objmeta.stores.errors import NotFoundError, StoreError, TransientError, malformed
from objmeta.stores.http.session import MAX_LISTING_BYTES, Reply, encode_path, encode_query
from objmeta.stores.protocol import Edit, ObjectState, Part, Receipt
from objmeta.stores.rest import xml
from objmeta.stores.rest.failures import error_code, error_for
from objmeta.stores.rest.settings import Send
from objmeta.stores.rest.store import at_version
from objmeta.stores.s3 import boundaries
from objmeta.stores.s3.copying import seconds_to_copy
from objmeta.stores.s3.sending import Sender
from objmeta.stores.s3.subresources import Subresources

NO_SUCH_ETAG = "0" * 32
_MAX_ABORTS = 3


class S3Uploads:
    """Implements `protocol.Uploads` for S3. `create` sends the call that begins an upload."""

    def __init__(
        self,
        bucket: str,
        send: Send,
        sender: Sender,
        subresources: Subresources,
        create: Callable[[Edit], Awaitable[Reply]],
    ) -> None:
        self._bucket = bucket
        self._send = send
        self._sender = sender
        self._subresources = subresources
        self._create = create

    async def parts_of(self, state: ObjectState) -> Sequence[Part]:
        return await boundaries.parts_of(state, self._send, self._subresources)

    async def begin(self, edit: Edit) -> str:
        return upload_id_in(await self._create(edit))

    async def copy_part(self, state: ObjectState, upload: str, part: Part) -> str:
        key = state.entry.key
        source = encode_path(f"/{self._bucket}/{state.entry.key}")
        headers = {
            # Some servers ignore the condition. There, only the version ensures that all parts come
            # from the same content.
            "x-amz-copy-source": source + encode_query(at_version(state.version)),
            "x-amz-copy-source-if-match": f'"{state.etag}"',
            "x-amz-copy-source-range": f"bytes={part.start}-{part.start + part.size - 1}",
        }
        query = {"partNumber": str(part.number), "uploadId": upload}
        reply = await self._send(
            "PUT", key, query, headers, extra_seconds=seconds_to_copy(part.size)
        )
        rights = "s3:PutObject" + (" and s3:GetObjectVersion" if state.version else "")
        rights += "; on Ceph 16, also to be named in the object's ACL"
        if not checked(reply, rights).body.strip():
            raise StoreError("Unsupported", "the store takes the copy of a part for an empty one")
        result = xml.parse(reply.body.lstrip(), "CopyPartResult", "the copy's reply")
        members = {each.tag: each.text or "" for each in result if each.tag != "LastModified"}
        return listed_part(part.number, members)

    async def complete(self, state: ObjectState, upload: str, parts: Sequence[str]) -> Receipt:
        headers = {"if-match": f'"{state.etag}"', "x-amz-mp-object-size": str(state.size)}
        reply, _ = await self._sender.send(
            "POST",
            state.entry.key,
            headers,
            None,
            {"uploadId": upload},
            completion(parts),
            seconds_to_copy(state.size),
        )
        body = checked(reply).body.lstrip()
        result = xml.parse(body, "CompleteMultipartUploadResult", "the copy's reply")
        return receipt_of(reply, result.findtext("ETag", ""))

    async def abort(self, key: str, upload: str) -> None:
        """Aborts the upload and checks it, since a part in flight can bring the upload back."""
        for _ in range(_MAX_ABORTS):
            reply = await self._send("DELETE", key, {"uploadId": upload})
            if reply.status == 404:
                return
            checked(reply, "s3:AbortMultipartUpload")
            if not await self.has_parts(key, upload):
                return
        raise TransientError("ScratchLeft", "the store accepts the abort, and keeps the parts")

    async def open_on(self, key: str) -> Sequence[str]:
        # MinIO lists the uploads of an exact key, but not those of a folder.
        query = {"uploads": None, "prefix": key}
        reply = await self._send("GET", "", query, max_bytes=MAX_LISTING_BYTES)
        if error_code(reply, "x-amz-") == "NoSuchUpload":
            return ()
        text = to_text(checked(reply, "s3:ListBucketMultipartUploads").body)
        listed = re.findall(r"<Upload>.*?</Upload>", text, re.DOTALL)
        return [_member(each, "UploadId") for each in listed if _member(each, "Key") == key]

    async def has_parts(self, key: str, upload: str) -> bool:
        reply = await self._send("GET", key, {"uploadId": upload, "max-parts": "1"})
        try:
            return b"<Part>" in checked(reply, "s3:ListMultipartUploadParts").body
        except NotFoundError:
            return False

    async def is_guarded(self, scratch: Edit) -> bool:
        """Whether a copy is safe from an upload between two of its parts.

        It is if the object has a version, or if the server refuses a copy with a wrong ETag.
        """
        state = scratch.state
        if state.version:
            return True
        outdated = replace(state, etag=NO_SUCH_ETAG)
        whole = Part(1, 0, state.size)
        upload = await self.begin(scratch)
        try:
            await self.complete(outdated, upload, [await self.copy_part(outdated, upload, whole)])
        except StoreError as error:
            if error.reason != "PreconditionFailed":
                raise
            return True
        finally:
            await self.abort(state.entry.key, upload)
        return False


def checked(reply: Reply, rights: str = "s3:PutObject") -> Reply:
    """Returns a successful reply, or raises its error, which may come with status 200."""
    if not reply.ok or error_code(reply, "x-amz-"):
        raise error_for(reply, "x-amz-", rights)
    return reply


def receipt_of(reply: Reply, etag: str) -> Receipt:
    version = reply.headers.get("x-amz-version-id")
    return Receipt(etag=etag.strip('"'), version=None if version == "null" else version)


def upload_id_in(reply: Reply) -> str:
    if not (upload := _member(to_text(checked(reply).body), "UploadId")):
        raise malformed("the reply")
    return upload


def listed_part(number: int, members: Mapping[str, str]) -> str:
    """Renders one part's element for the body that `completion` makes."""
    elements = (f"<{name}>{escape(text)}</{name}>" for name, text in members.items() if text)
    return f"<Part><PartNumber>{number}</PartNumber>{''.join(elements)}</Part>"


def completion(parts: Sequence[str]) -> bytes:
    """Renders the body of CompleteMultipartUpload."""
    return f"<CompleteMultipartUpload>{''.join(parts)}</CompleteMultipartUpload>".encode()


def _member(document: str, name: str) -> str:
    """Returns the text of the first element with this name, or "".

    An XML parser would refuse the control characters that a key may hold.
    """
    found = re.search(f"<{name}>([^<]*)", document)
    return html.unescape(found[1]) if found else ""
