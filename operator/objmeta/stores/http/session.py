"""One pass's view of the shared transport: its CA, its pace and its measurements."""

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
    """Every request passes through one. This one neither holds them up nor counts them."""

    def try_to_enter(self) -> bool:
        """In place of `enter`, if there is nothing to wait for."""
        return False

    async def enter(self) -> None:
        pass

    def leave(self, method: str, status: int, seconds: float) -> None:
        """The status is 0 if no reply came."""


class Session:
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
        self._turnstile = turnstile
        self._cas = (transport.trusted_ca, credentials.ca)
        self._origin: httpx.URL | None = None  # of the last request
        self._channel: Channel
        try:
            if credentials.ca:
                tls_context(*self._cas)
        except (ssl.SSLError, TypeError, ValueError):
            raise credentials.invalid(CA_KEY, "is not a PEM certificate") from None

    def require_allowed(self, origin: httpx.URL) -> None:
        """For an address that stands in the spec, which no retry will make acceptable."""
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
        """`target` is the encoded path and query: httpx would resolve a key's `..` in a URL."""
        if origin is not self._origin:
            tls = tls_context(*self._cas) if origin.scheme == "https" else None
            self._channel, self._origin = self.transport.channel(origin, tls, *self._fixed), origin
        channel, sent = self._channel, {}
        for name in headers:
            sent[name.lower()] = headers[name]
        if not self._turnstile.try_to_enter():
            await self._turnstile.enter()
        started, status = time.monotonic(), 0
        try:
            if isinstance(auth, Signer):
                auth.sign(method, channel.host, target, sent, body)
            elif auth:
                sent = signed_by(auth, method, origin, target, sent, body)
            status, received, content = await self.transport.send(
                channel, method, target, sent, body, max_bytes, extra_seconds
            )
        finally:
            self._turnstile.leave(method, status, time.monotonic() - started)
        return Reply(status, received, content)


def encode_path(key: str) -> str:
    return key if _PLAIN_PATH.fullmatch(key) else quote(to_bytes(key), safe="/")


def encode_query(parameters: Mapping[str, str | None]) -> str:
    """With its `?`. A parameter whose value is None has no `=`."""
    pairs = (
        name if value is None else f"{name}={quote(to_bytes(value), safe='')}"
        for name, value in parameters.items()
    )
    return "?" + "&".join(pairs) if parameters else ""


def identifier(text: str | None) -> str | None:
    """An error code or request id, if it is one. No other text of a reply may be shown."""
    return text if text and _IDENTIFIER.fullmatch(text) else None


def error_by_status(reply: Reply, reason: str, message: str) -> StoreError:
    """The error that the status code alone implies, whichever store sent it."""
    if reply.status in THROTTLING_STATUSES:
        return ThrottledError(reason, message, _retry_after(reply))
    if reply.status in (408, 409) or (reply.status >= 500 and reply.status != 501):
        return TransientError(reason, message)
    if 300 <= reply.status < 400:
        advice = "redirects are not followed; check the endpoint and the bucket's region"
        return BucketError("Redirected", f"{message}: {advice}")
    return StoreError(reason, message)


def _retry_after(reply: Reply) -> float | None:
    text = reply.headers.get("retry-after", "")[:40]
    if text.isascii() and text.isdigit():
        return int(text)
    moment = units.instant(text)
    return max(0.0, moment.timestamp() - time.time()) if moment else None


# Released names, which programs may still use.
from objmeta.stores.http.session import RequestLimiter as Turnstile  # noqa: E402, F401
