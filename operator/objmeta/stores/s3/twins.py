"""This module uploads a twin: a scratch object that is uploaded the way a real one was."""

import asyncio
import contextlib
from collections.abc import Mapping

from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import SMALLEST_PART, ObjectState
from objmeta.stores.rest.settings import Send
from objmeta.stores.rest.store import md5_base64
from objmeta.stores.s3.checksums import CHECKSUM_PREFIX, announcement, checksum, stored_checksums
from objmeta.stores.s3.multipart import checked, completion, listed_part, upload_id_in
from objmeta.stores.s3.sending import Sender


class TwinUpload:
    """Uploads a twin of `like`, with its kind of checksum, and in parts if `like` has parts.

    A copy would not do: a server may store a copy differently from an upload, as MinIO does.
    """

    def __init__(
        self, send: Send, sender: Sender, key: str, content: bytes, like: ObjectState
    ) -> None:
        self._send = send
        self._sender = sender
        self._key = key
        self._content = content
        self._like = like

    async def run(self, headers: Mapping[str, str], private_to: str | None) -> None:
        original_checksums = stored_checksums(headers)
        headers = {name: value for name, value in headers.items() if name not in original_checksums}
        if not self._like.parts:
            headers |= await self._digests(self._content)
            reply, _ = await self._sender.send(
                "PUT", self._key, headers, private_to, body=self._content
            )
            checked(reply)
            return
        # A checksum is announced only if there is one that we can compute, beside the MD5.
        if len(await self._digests(b"")) > 1:
            headers |= announcement(self._like.headers)
        begun, _ = await self._sender.send(
            "POST", self._key, headers, private_to, {"uploads": None}
        )
        upload = {"uploadId": upload_id_in(begun)}
        try:
            parts = [await self._put_part(upload, *each) for each in enumerate(self._parts(), 1)]
            checked(await self._send("POST", self._key, upload, {}, completion(parts)))
        except StoreError:
            with contextlib.suppress(StoreError):
                await self._send("DELETE", self._key, upload)
            raise

    def _parts(self) -> list[bytes]:
        """Splits the content in two if the original has several parts."""
        content = self._content
        cut = SMALLEST_PART if len(content) > SMALLEST_PART else len(content) // 2
        return [content[:cut], content[cut:]] if self._like.parts > 1 else [content]

    async def _put_part(self, upload: dict[str, str], number: int, content: bytes) -> str:
        query = {"partNumber": str(number), **upload}
        digests = await self._digests(content)
        reply = checked(await self._send("PUT", self._key, query, digests, content))
        sums = {
            "Checksum" + name.removeprefix(CHECKSUM_PREFIX).upper(): value
            for name, value in stored_checksums(digests).items()
        }
        return listed_part(number, {"ETag": reply.headers.get("etag", ""), **sums})

    async def _digests(self, content: bytes) -> dict[str, str]:
        """Returns Content-MD5, and the original's kind of checksum if we can compute it."""
        digests = {"content-md5": md5_base64(content)}
        for name in list(stored_checksums(self._like.headers))[:1]:
            if value := await asyncio.to_thread(checksum, name, content):
                digests[name] = value
        return digests
