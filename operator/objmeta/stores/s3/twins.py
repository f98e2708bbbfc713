"""Uploads a scratch object in the way that another was uploaded."""

import contextlib
from collections.abc import Mapping
from xml.sax.saxutils import escape

from objmeta.stores.errors import StoreError
from objmeta.stores.http.session import Reply
from objmeta.stores.protocol import ObjectState
from objmeta.stores.rest import xml
from objmeta.stores.rest.failures import error_code, error_for
from objmeta.stores.rest.settings import Send
from objmeta.stores.rest.store import md5_base64
from objmeta.stores.s3.checksums import CHECKSUM_PREFIX, checksum, stored_checksums
from objmeta.stores.s3.copying import is_multipart
from objmeta.stores.s3.sending import Sender


class TwinUpload:
    """A copy would not do: a server may store it otherwise than an upload, as MinIO does."""

    def __init__(
        self, send: Send, sender: Sender, key: str, content: bytes, like: ObjectState
    ) -> None:
        self._send = send
        self._sender = sender
        self._key = key
        self._content = content
        self._like = like
        algorithms = list(stored_checksums(like.headers))[:1]
        self._checksum = {name: value for name in algorithms if (value := checksum(name, content))}
        self._digests = self._checksum | {"content-md5": md5_base64(content)}

    async def run(self, headers: Mapping[str, str], private_to: str | None) -> None:
        if not is_multipart(self._like):
            reply, _ = await self._sender.send(
                "PUT", self._key, {**headers, **self._digests}, private_to, body=self._content
            )
            _check(reply)
            return
        begun, _ = await self._sender.send(
            "POST", self._key, {**headers, **self._announcement()}, private_to, {"uploads": None}
        )
        document = xml.parse(_check(begun).body, "InitiateMultipartUploadResult", "the reply")
        upload = {"uploadId": document.findtext("UploadId", "")}
        try:
            await self._complete(upload)
        except StoreError:
            with contextlib.suppress(StoreError):
                await self._send("DELETE", self._key, upload)
            raise

    def _announcement(self) -> dict[str, str]:
        return {
            name: value
            for header in self._checksum
            for name, value in (
                (f"{CHECKSUM_PREFIX}algorithm", header.removeprefix(CHECKSUM_PREFIX).upper()),
                (f"{CHECKSUM_PREFIX}type", "FULL_OBJECT" if self._like.checksums else "COMPOSITE"),
            )
        }

    async def _complete(self, upload: dict[str, str]) -> None:
        query = {"partNumber": "1", **upload}
        part = _check(await self._send("PUT", self._key, query, self._digests, self._content))
        members = {"PartNumber": "1", "ETag": part.headers.get("etag", "")}
        for header, value in self._checksum.items():
            members["Checksum" + header.removeprefix(CHECKSUM_PREFIX).upper()] = value
        listed = "".join(f"<{name}>{escape(text)}</{name}>" for name, text in members.items())
        body = f"<CompleteMultipartUpload><Part>{listed}</Part></CompleteMultipartUpload>".encode()
        _check(await self._send("POST", self._key, upload, {}, body))


def _check(reply: Reply) -> Reply:
    if not reply.ok or error_code(reply, "x-amz-"):
        raise error_for(reply, "x-amz-", "s3:PutObject")
    return reply
