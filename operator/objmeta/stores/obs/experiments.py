"""This module tests a real OBS for what its documentation leaves open, for `objmeta doctor`.

objmeta's own calls rely on none of the answers.
"""

import asyncio
from collections.abc import Callable, Mapping

from objmeta.stores.description import Observation
from objmeta.stores.rest.settings import Send

_Headers = Mapping[str, str]

_UPLOAD_HEADERS = {
    "content-type": "text/plain",
    "content-language": "en",
    "x-obs-meta-one": "1",
    "x-obs-meta-two": "2",
}
_TAG_AND_EXPIRY_HEADERS = {"x-obs-tagging-count", "x-obs-expiration"}
_MERGE = {"x-obs-metadata-directive": "REPLACE_NEW", "cache-control": "no-store"}
_REPLACE = {"x-obs-metadata-directive": "REPLACE", "x-obs-meta-one": "1"}


class Experiments:
    """Uploads and edits the scratch object at `key` in several ways, and reports the effects."""

    def __init__(self, send: Send, key: str) -> None:
        self._send = send
        self._key = key

    async def run(self) -> list[Observation]:
        with_custom_key = await self._after(_MERGE | {"x-obs-meta-one": "changed"})
        without_custom_key = await self._after(_MERGE)
        replaced = await self._after(_REPLACE)
        tagged = await self._after(_REPLACE, uploaded_with={"x-obs-tagging": "a=1"})
        expiring = await self._after(_REPLACE, uploaded_with={"x-obs-expires": "7"})
        before = await self._upload({"content-disposition": "inline"})
        conditional = await self._edit(_MERGE | {"if-match": f'"{"0" * 32}"'})
        after = await self._head() if await self._edit(_MERGE) == 200 else None
        questions: list[tuple[str, _Headers | None, Callable[[_Headers], bool]]] = [
            (
                "REPLACE_NEW keeps other custom keys than those sent",
                with_custom_key,
                _has("x-obs-meta-two"),
            ),
            (
                "REPLACE_NEW with no custom key keeps them all",
                without_custom_key,
                _has("x-obs-meta-two"),
            ),
            (
                "REPLACE keeps a standard header that is not sent",
                replaced,
                _has("content-language"),
            ),
            ("an object without a type shows one", replaced, _has("content-type")),
            ("REPLACE keeps tags that are not sent", tagged, _has("x-obs-tagging-count")),
            ("REPLACE keeps an object's own expiry", expiring, _has("x-obs-expiration")),
            ("an edit makes a new version", before and after, _differs(before, "x-obs-version-id")),
            ("HEAD shows the stored Content-Disposition", before, _is_inline),
        ]
        return [
            *(Observation(text, None if h is None else holds(h)) for text, h, holds in questions),
            Observation("an edit obeys If-Match", {200: False, 412: True}.get(conditional)),
            Observation("an edit moves Last-Modified", await self._moves_last_modified()),
        ]

    async def _after(
        self, edit: _Headers, uploaded_with: _Headers | None = None
    ) -> _Headers | None:
        """Uploads the object, edits it, and returns its headers, or None if that shows nothing."""
        before = await self._upload(uploaded_with or {})
        # If the upload does not show its tags or expiry, their absence afterwards proves nothing.
        shows_it = not uploaded_with or bool(before and before.keys() & _TAG_AND_EXPIRY_HEADERS)
        if before and shows_it and await self._edit(edit) == 200:
            return await self._head()
        return None

    async def _moves_last_modified(self) -> bool | None:
        before = await self._upload({})
        await asyncio.sleep(1.1)  # Last-Modified counts whole seconds.
        after = await self._head() if await self._edit(_MERGE) == 200 else None
        return _differs(before, "last-modified")(after) if before and after else None

    async def _upload(self, more: _Headers) -> _Headers | None:
        reply = await self._send("PUT", self._key, {}, {**_UPLOAD_HEADERS, **more}, b"scratch")
        return await self._head() if reply.ok else None

    async def _edit(self, headers: _Headers) -> int:
        return (await self._send("PUT", self._key, {"metadata": None}, headers)).status

    async def _head(self) -> _Headers | None:
        reply = await self._send("HEAD", self._key)
        return reply.headers if reply.ok else None


def _has(name: str) -> Callable[[_Headers], bool]:
    return lambda headers: name in headers


def _differs(before: _Headers | None, name: str) -> Callable[[_Headers], bool]:
    return lambda after: after.get(name) != (before or {}).get(name)


def _is_inline(headers: _Headers) -> bool:
    return headers.get("content-disposition") == "inline"
