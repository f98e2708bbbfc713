"""This module gives each pass its own view of the shared transport."""

import re
import ssl
import time
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote

import httpx

from objmeta.policy import units
from objmeta.policy.fields import to_bytes
from objmeta.stores.credentials import CA_KEY, Credentials
from objmeta.stores.errors import (
    BucketError,
    SpecError,
    StoreError,
    ThrottledError,
    TransientError,
    malformed,
)
from objmeta.stores.http.endpoints import EndpointRefusedError
from objmeta.stores.http.signer import Signer, signed_by
from objmeta.stores.http.transport import Channel, Transport, tls_context

MAX_REPLY_BYTES = 2**20
MAX_LISTING_BYTES = 16 * 2**20
MAX_DOWNLOAD_BYTES = 64 * 2**20
THROTTLING_STATUSES = (429, 498, 503)  # 498 is Swift's rate limiter

_PLAIN_PATH = re.compile(r"[A-Za-z0-9_./~-]*")
_IDENTIFIER = re.compile(r"[A-Za-z0-9_-]{1,64}")


class Reply(NamedTuple):
    """A store's reply to one request."""

    status: int
    headers: dict[str, str]  # named in lower case; values keep every byte
    body: bytes

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    def etag_and_size(self) -> tuple[str, int]:
        size = self.headers.get("content-length", "0")
        if not size.isdecimal():
            raise malformed("the reply")
        return self.headers.get("etag", "").strip('"'), int(size)


class RequestLimiter:
    """The hooks around every request. This base class neither delays nor counts requests."""

    def try_to_enter(self) -> bool:
        """Admits a request if it need not wait. After False, the caller awaits `enter`."""
        return False

    async def enter(self) -> None:
        """Waits until a request may be sent."""

    def leave(self, method: str, status: int, seconds: float) -> None:
        """Records the end of a request. The status is 0 if no reply came."""


class Session:
    """Sends requests over a shared transport, with its own CA, rate limit and measurements."""

    def __init__(
        self,
        transport: Transport,
        credentials: Credentials,
        turnstile: RequestLimiter,
        fixed_headers: Mapping[str, str] | None = None,
    ) -> None:
        """`fixed_headers` is for a Host or an Accept-Encoding other than the usual."""
        self.transport = transport
        self._fixed = tuple((fixed_headers or {}).items())
        self._limiter = turnstile
        self._cas = (transport.trusted_ca, credentials.ca)
        self._origin: httpx.URL | None = None  # the origin of the last request
        self._channel: Channel
        try:
            if credentials.ca:
                tls_context(*self._cas)
        except (ssl.SSLError, TypeError, ValueError):
            raise credentials.invalid(CA_KEY, "is not a PEM certificate") from None

    def require_allowed(self, origin: httpx.URL) -> None:
        """Raises SpecError if an origin from the spec is refused, since no retry can help."""
        try:
            self.transport.rules.check_origin(origin)
        except EndpointRefusedError as error:
            raise SpecError(error.reason, error.message) from None

    async def send(
        self,
        method: str,
        origin: httpx.URL,
        target: str,
        headers: Mapping[str, str],
        body: bytes = b"",
        *,
        auth: httpx.Auth | None = None,
        max_bytes: int = MAX_REPLY_BYTES,
        extra_seconds: int = 0,
    ) -> Reply:
        """Signs and sends one request, and returns the reply whatever its status.

        `target` is the encoded path and query. It is not a URL, because httpx would resolve a `..`
        in a key.
        """
        if origin is not self._origin:
            tls = tls_context(*self._cas) if origin.scheme == "https" else None
            self._channel = self.transport.channel(origin, tls, *self._fixed)
            self._origin = origin
        channel = self._channel
        sent = {}
        for name in headers:
            sent[name.lower()] = headers[name]
        if not self._limiter.try_to_enter():
            await self._limiter.enter()
        started = time.monotonic()
        status = 0
        try:
            if isinstance(auth, Signer):
                auth.sign(method, channel.host, target, sent, body)
            elif auth:
                sent = signed_by(auth, method, origin, target, sent, body)
            status, received, content = await self.transport.send(
                channel, method, target, sent, body, max_bytes, extra_seconds
            )
        finally:
            self._limiter.leave(method, status, time.monotonic() - started)
        return Reply(status, received, content)


def encode_path(key: str) -> str:
    return key if _PLAIN_PATH.fullmatch(key) else quote(to_bytes(key), safe="/")


def encode_query(parameters: Mapping[str, str | None]) -> str:
    """Returns the query with its leading `?`. A parameter whose value is None has no `=`."""
    pairs = (
        name if value is None else f"{name}={quote(to_bytes(value), safe='')}"
        for name, value in parameters.items()
    )
    return "?" + "&".join(pairs) if parameters else ""


def identifier(text: str | None) -> str | None:
    """Returns the text if it looks like an error code or a request id, and else None.

    No other text of a reply may go into an error's message.
    """
    return text if text and _IDENTIFIER.fullmatch(text) else None


def error_by_status(reply: Reply, reason: str, message: str) -> StoreError:
    """Returns the error that the status code alone implies, whichever store sent it."""
    if reply.status in THROTTLING_STATUSES:
        return ThrottledError(reason, message, _retry_after(reply))
    if reply.status in (408, 409) or (reply.status >= 500 and reply.status != 501):
        return TransientError(reason, message)
    if 300 <= reply.status < 400:
        advice = "redirects are not followed; check the endpoint and the bucket's region"
        return BucketError("Redirected", f"{message}: {advice}")
    return StoreError(reason, message)


def _retry_after(reply: Reply) -> float | None:
    """Returns the seconds to wait, from a Retry-After that is either a number or a date."""
    text = reply.headers.get("retry-after", "")[:40]
    if text.isascii() and text.isdigit():
        return int(text)
    moment = units.instant(text)
    return max(0.0, moment.timestamp() - time.time()) if moment else None


# Released names, which programs may still use.
from objmeta.stores.http.session import RequestLimiter as Turnstile  # noqa: E402, F401
