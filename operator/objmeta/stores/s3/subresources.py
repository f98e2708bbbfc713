"""This module learns whether a server supports subresources such as `?tagging` and `?acl`.

A server that ignores them answers with the object, and takes a write to them for a write to the
object. Anyone may upload a document that looks like a subresource, so only the reply's headers are
believed.
"""

from collections.abc import Mapping

from objmeta.stores.errors import TransientError
from objmeta.stores.http.session import Reply
from objmeta.stores.protocol import ObjectState
from objmeta.stores.rest.settings import FIRST_BYTE, Send


class Subresources:
    """Fetches the subresources of objects, and remembers which ones the server supports."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._has: dict[str, bool] = {}

    async def fetch(
        self,
        state: ObjectState,
        name: str,
        query: Mapping[str, str | None],
        headers: Mapping[str, str] | None = None,
    ) -> Reply | None:
        """Returns the reply, or None if the server does not support the subresource."""
        if (has := self._has.get(name)) is False:
            return None
        key = state.entry.key
        query = {name: None, **query}
        headers = dict(headers or {})
        try:
            reply = await self._send("GET", key, query, headers if has else headers | FIRST_BYTE)
        except TransientError as error:
            if has or error.reason != "OversizedReply":
                raise
            self._has[name] = False  # The server ignores the subresource, and the range too.
            return None
        if reply.status == 501 or (not has and _is_the_object(reply, state)):
            self._has[name] = False
            return None
        if reply.status in (206, 416):  # A proxy has applied the range to the document.
            reply = await self._send("GET", key, query, headers)
        if reply.ok:
            self._has[name] = True
        return None if reply.status == 405 else reply


def _is_the_object(reply: Reply, state: ObjectState) -> bool:
    """Whether the server answered with the object's content in place of the subresource."""
    if reply.status == 416:
        return not state.size
    etag = reply.headers.get("etag", "").strip('"')
    is_whole = etag == state.etag and len(reply.body) == state.size
    return reply.ok and bool(etag) and (is_whole or "content-range" in reply.headers)
