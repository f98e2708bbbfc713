"""Holds the emulator's state and settings, and takes each request from arrival to response."""

import secrets
import ssl
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from aiohttp import web

from objmeta.sandbox.obs.addressing import RequestAddress, resolve
from objmeta.sandbox.obs.auth import ACCESS_KEY, SECRET_KEY, Account, authenticate
from objmeta.sandbox.obs.call import Call
from objmeta.sandbox.obs.model import EmulatedBucket
from objmeta.sandbox.obs.quirks import Quirks
from objmeta.sandbox.obs.routing import dispatch
from objmeta.sandbox.obs.server import serve_in_thread
from objmeta.sandbox.obs.wire import ObsError, error_response, http_date

Proceed = Callable[[], Awaitable[web.StreamResponse]]
Intercept = Callable[[web.Request, Proceed], Awaitable[web.StreamResponse]]


@dataclass
class Exchange:
    """A request, recorded as it arrives."""

    method: str
    bucket: str | None
    key: str | None
    query: dict[str, str]
    headers: dict[str, str]
    status: int = 0  # The status stays 0 until there is a response.


class ObsEmulator:
    """An in-memory OBS service. Every attribute may be changed while it serves.

    When `intercept` is set, each request goes to it instead, with `request["bucket"]` and
    `request["key"]` filled in. Awaiting its second argument runs the normal handling and gives
    the unsent response. Raising `ConnectionError` drops the connection.
    """

    def __init__(self, quirks: Quirks | None = None) -> None:
        self.quirks = quirks or Quirks()
        self.accounts = {ACCESS_KEY: Account(SECRET_KEY)}
        self.buckets: dict[str, EmulatedBucket] = {}
        self.page_size = 1000
        self.clock_skew = timedelta(0)
        self.requests: deque[Exchange] = deque(maxlen=100_000)
        self.intercept: Intercept | None = None

    @property
    def writes(self) -> list[Exchange]:
        """Returns the recorded requests other than GET and HEAD, including refused ones."""
        # The deque is copied, since the server's thread may append to it during the iteration.
        return [seen for seen in self.requests.copy() if seen.method not in ("GET", "HEAD")]

    def now(self) -> datetime:
        return datetime.now(UTC) + self.clock_skew

    def create_bucket(
        self,
        name: str,
        versioned: bool = False,
        requester_pays: bool = False,
        tagging: bool = True,
        custom_domain: str | None = None,
        cors_origins: Iterable[str] = (),
    ) -> EmulatedBucket:
        self.buckets[name] = EmulatedBucket(
            name, self.now, versioned, requester_pays, tagging, custom_domain, tuple(cors_origins)
        )
        return self.buckets[name]

    def serve(self, tls: ssl.SSLContext | None = None) -> AbstractContextManager[str]:
        """Listen on a free loopback port; the context's value is the endpoint's URL."""
        return serve_in_thread(self._handle, self._describe, tls)

    def answer(
        self, method: str, host: str, target: str, headers: dict[str, str], body: bytes
    ) -> web.Response:
        """Answers one request directly: it uses no socket, and is not intercepted or recorded.

        The names in `headers` must be in lower case.
        """
        return self._respond(method, resolve(host, target, self.buckets.values()), headers, body)

    def _describe(self, host: str, target: str) -> dict[str, object]:
        """Returns the items that a request starts with, such as `request["key"]`."""
        address = resolve(host, target, list(self.buckets.values()))
        return {"address": address, "bucket": address.bucket, "key": address.key}

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        address: RequestAddress = request["address"]
        headers = _folded_headers(request)
        exchange = Exchange(request.method, address.bucket, address.key, address.query, headers)
        self.requests.append(exchange)

        async def proceed() -> web.StreamResponse:
            return self._respond(request.method, address, headers, body)

        try:
            # The body is read first, so that a delayed write still lands after its client gave up.
            body = await request.read()
            intercept = self.intercept
            response = await (intercept(request, proceed) if intercept else proceed())
        except web.HTTPException as raised:
            exchange.status = raised.status
            raise
        except ConnectionError:
            # The connection is dropped here, because aiohttp would log the error and answer 500.
            if request.transport is not None:
                request.transport.abort()
            return web.Response()
        exchange.status = response.status
        return response

    def _respond(
        self, method: str, address: RequestAddress, headers: dict[str, str], body: bytes
    ) -> web.Response:
        request_id = secrets.token_hex(16).upper()
        try:
            if method == "HEAD" and address.key is None and "apiversion" in address.query:
                response = web.Response(headers={"x-obs-api": "3.0"})
            else:
                response = dispatch(self._admit(method, address, headers, body))
        except ObsError as error:
            response = error_response(error, address.resource, request_id)
            if method == "HEAD" and self.quirks.head_errors_lack_code:
                del response.headers["x-obs-error-code"]
        response.headers.update(
            {"Server": "OBS", "Date": http_date(self.now()), "x-obs-request-id": request_id}
        )
        return response

    def _admit(
        self, method: str, address: RequestAddress, headers: dict[str, str], body: bytes
    ) -> Call:
        """Authenticates the request and finds its bucket, or raises ObsError."""
        quirks = self.quirks
        now = self.now()
        account = authenticate(method, address, headers, self.accounts, quirks, now)
        bucket = self.buckets.get(address.bucket or "")
        if bucket is None:
            raise ObsError(404, "NoSuchBucket", "No bucket has this name.")
        return Call(
            method=method,
            bucket=bucket,
            key=address.key or "",
            query=address.query,
            headers=headers,
            body=body,
            account=account,
            via_custom_domain=address.custom_domain is not None,
            quirks=quirks,
            page_size=self.page_size,
            now=now,
        )


def _folded_headers(request: web.Request) -> dict[str, str]:
    """Returns the headers with lower-case names, trimmed values, and repeats joined by commas."""
    return {
        name.lower(): ",".join(value.strip(" \t") for value in request.headers.getall(name))
        for name in request.headers
    }
