"""Serves the webhook for notifications, POST /hooks/NAMESPACE/NAME, on a port of its own."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from weakref import WeakKeyDictionary

from aiohttp import web
from aiohttp.http import HttpProcessingError

from objmeta.controller.metrics import Metrics
from objmeta.controller.notifications import relay
from objmeta.controller.notifications.bodies import MAX_BODY_BYTES, TooLargeError, UnreadableError
from objmeta.controller.notifications.inbox import Inbox
from objmeta.controller.notifications.registry import NotificationRegistry
from objmeta.controller.notifications.tokens import is_valid

_BODY_SECONDS = 10
_SAVE_SECONDS = 2  # An API server that is away must not make uploads fail.
_READERS = 8  # This many of a policy's requests are read at once.
_MOST_IN_LINE = 1024  # With this many of a policy's requests in hand, more are left to a pass.
# Parsing pauses for this many times what a body took, so a policy gets a fifth of the time at most.
_PAUSE_FACTOR = 4

# aiohttp would log a malformed request's first line, token and all.
_silent = logging.Logger(__name__, logging.CRITICAL + 1)
log = logging.getLogger(__name__)


class _RequestLine:
    """Limits how many of one policy's requests are in hand, being read and being parsed."""

    def __init__(self) -> None:
        self.length = 0
        self.reading = asyncio.Semaphore(_READERS)
        self.parsing = asyncio.Lock()
        self.paused_until = 0.0


class WebhookHandler:
    """Authenticates each request, and puts the keys that it names into the policy's inbox."""

    def __init__(self, registry: NotificationRegistry, metrics: Metrics) -> None:
        self._registry = registry
        self._metrics = metrics
        self._lines: WeakKeyDictionary[Inbox, _RequestLine] = WeakKeyDictionary()

    async def handle(self, request: web.BaseRequest) -> web.Response:
        try:
            return await self._answer(request)
        except Exception:
            log.exception("the webhook crashed")
            return _reply(500, "a fault in objmeta; the operator's log has more")

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        """Routes and authenticates a request, and accepts it unless too many are in hand."""
        match request.method, request.rel_url.raw_path.removesuffix("/").split("/"):
            case "POST", ["", "hooks", namespace, name]:
                inbox = self._registry.find(namespace, name)
            case "GET" | "HEAD", _:  # MinIO and load balancers probe before they send.
                return _reply(200, "POST to /hooks/NAMESPACE/NAME")
            case _:
                return _reply(404, "POST to /hooks/NAMESPACE/NAME")
        token = inbox.token if inbox else None
        is_known = sum(is_valid(offered, token) for offered in _tokens_in(request))
        is_known += relay.is_signed(request.headers, token, f"/hooks/{namespace}/{name}")
        if not (is_known and inbox):
            self._metrics.webhook_refusals.inc()
            return _reply(401, "wrong path or token; see the policy's status.notifications")
        relayed = request.headers.get(relay.HEADER)
        if relayed and self._registry.leader_address():
            return _reply(503, "this replica stands by")
        line = self._lines.get(inbox) or self._lines.setdefault(inbox, _RequestLine())
        if relayed == relay.OVERFLOW or line.length >= _MOST_IN_LINE:
            inbox.note_keys_lost()
        if line.length >= _MOST_IN_LINE:
            return await self._acknowledge(inbox, "a pass will follow")
        line.length += 1
        try:
            return await self._accept(request, inbox, line)
        finally:
            line.length -= 1

    async def _accept(
        self, request: web.BaseRequest, inbox: Inbox, line: _RequestLine
    ) -> web.Response:
        """Reads and parses the body of an authenticated request, and enqueues its keys."""
        async with line.reading:
            try:
                body = await _body_of(request)
            except (OSError, HttpProcessingError, web.RequestPayloadError):
                return _reply(400, f"the body was cut off, or took over {_BODY_SECONDS} s")
            if not relay.fits(request.headers, body):
                return _reply(400, "the body is not the one that was signed")
            async with line.parsing:
                if (rest := line.paused_until - time.monotonic()) > 0:
                    await asyncio.sleep(rest)
                started = time.monotonic()
                try:
                    is_relayed = relay.HEADER in request.headers
                    keys = await inbox.keys_in(body, None if is_relayed else "webhook")
                except UnreadableError as error:
                    return _reply(413 if isinstance(error, TooLargeError) else 400, str(error))
                finally:
                    now = time.monotonic()
                    line.paused_until = now + _PAUSE_FACTOR * (now - started)
        if keys:
            inbox.enqueue(keys)
        elif request.headers.get(relay.HEADER) != relay.OVERFLOW:
            return _reply(202, "accepted; selected keys: 0")
        return await self._acknowledge(inbox, f"selected keys: {len(keys)}")

    async def _acknowledge(self, inbox: Inbox, text: str) -> web.Response:
        """Answers 202 once a crash would not hide the keys, or the save has taken too long."""
        if self._registry.is_closing:
            return _reply(503, "this replica is shutting down; send it again")
        if inbox.receiver:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_SAVE_SECONDS):
                    await inbox.receiver.persist_pending_keys()
        return _reply(202, f"accepted; {text}")


@asynccontextmanager
async def serve_webhook(
    address: str | None, port: int, registry: NotificationRegistry, metrics: Metrics
) -> AsyncIterator[None]:
    """Serves the webhook for as long as the context lasts."""
    server = web.Server(
        WebhookHandler(registry, metrics).handle,
        access_log=None,
        logger=_silent,
        auto_decompress=False,
        read_bufsize=2**14,
        keepalive_timeout=75,
    )
    runner = web.ServerRunner(server, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, address, port, backlog=1024).start()
        yield
    finally:
        await runner.cleanup()


def _tokens_in(request: web.BaseRequest) -> tuple[str, str]:
    """The tokens of the header and the query. Both count, as a proxy may use the header itself."""
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    in_query = request.query.get("token", "").replace(" ", "+")  # Base64 is often pasted unencoded.
    return bearer.strip() if scheme.lower() == "bearer" else "", in_query


async def _body_of(request: web.BaseRequest) -> bytes:
    """Reads the body up to one byte past the limit, which shows that it is too large."""
    if request.headers.get("Expect", "").lower() == "100-continue":
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        request.writer.output_size = 0
    body = bytearray()
    async with asyncio.timeout(_BODY_SECONDS):
        while chunk := await request.content.read(MAX_BODY_BYTES + 1 - len(body)):
            body += chunk
    return bytes(body)


def _reply(status: int, text: str) -> web.Response:
    return web.Response(status=status, text=f"{text}\n", headers={"Server": "objmeta"})
