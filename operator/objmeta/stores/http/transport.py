"""This module pools connections, and sends and reads every byte unchanged."""

import asyncio
import ssl
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import httpx

from objmeta import __version__
from objmeta.policy.fields import to_bytes, to_text
from objmeta.stores.http.dialing import Dialer, Route, route_to
from objmeta.stores.http.endpoints import EndpointRules
from objmeta.stores.http.wire import Answer, UnansweredError, Wire, request_bytes

if TYPE_CHECKING:  # Importing aiohttp takes longer than checking a small bucket.
    from aiohttp.abc import AbstractResolver

DEFAULT_TIMEOUT = 30.0
IDLE_SECONDS = 15.0
_OWN_HEADERS = {"User-Agent": f"objmeta/{__version__}", "Accept-Encoding": "identity"}
_READS = ("HEAD", "GET")


class Channel:
    """The connections to one origin that trust the same certificates."""

    def __init__(self, route: Route, tls: ssl.SSLContext | None, *own: tuple[str, str]) -> None:
        self.route = route
        self.tls = tls
        self.host = route.origin.netloc.decode()
        # A forwarding proxy needs the absolute URL in the request line.
        self.before_target = f"http://{self.host}" if route.is_forwarded else ""
        login = route.proxy_login if route.is_forwarded else ""
        fixed = {"Host": self.host} | _OWN_HEADERS | dict(own)
        self.fixed_headers = "".join(f"{name}: {fixed[name]}\r\n" for name in fixed) + login
        self.idle: list[Wire] = []


class Transport(httpx.AsyncBaseTransport):
    """A connection pool for any number of hosts and policies.

    It does not limit the number of connections, because the engine bounds the requests.
    """

    def __init__(
        self,
        rules: EndpointRules | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        resolver: "AbstractResolver | None" = None,
        trusted_ca: str | None = None,
    ) -> None:
        self.trusted_ca = trusted_ca
        self.rules = rules or EndpointRules()
        self._timeout = timeout
        self._dialer = Dialer(self.rules, resolver, timeout)
        self._channel = lru_cache(maxsize=4096)(self._new_channel)
        self._channels_with_idle: set[Channel] = set()
        self._sweep: asyncio.TimerHandle | None = None

    async def aclose(self) -> None:
        if self._sweep:
            self._sweep.cancel()
        self._close_idle(0)
        await asyncio.sleep(0)  # This lets the event loop close the sockets.

    def channel(
        self, origin: httpx.URL, tls: ssl.SSLContext | None, *own: tuple[str, str]
    ) -> Channel:
        """Returns the channel to an origin, or raises BucketError if the origin is refused.

        `own` holds (name, value) pairs that replace the headers which every request gets.
        """
        return self._channel(origin.scheme, origin.netloc, tls, *own)

    async def send(
        self,
        channel: Channel,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes,
        max_bytes: int,
        extra_seconds: int,
    ) -> Answer:
        """Sends one request. `target` is the path and query exactly as they go on the wire."""
        is_read = method in _READS
        fixed = channel.fixed_headers
        if not is_read:
            fixed += f"Content-Length: {len(body)}\r\n"
        request = request_bytes(method, channel.before_target + target, fixed, headers) + body
        wire = None
        # Some proxies close the connection after each reply without notice. A write cannot be sent
        # again, so through a forwarding proxy it gets a new connection.
        may_reuse = is_read or not channel.route.is_forwarded
        while may_reuse and channel.idle and not (wire and wire.is_open):
            wire = channel.idle.pop()
        while True:
            is_reused = wire is not None and wire.is_open
            if wire is None or not is_reused:
                wire = await self._dial(channel)
            try:
                answer = await wire.ask(
                    request,
                    is_head=method == "HEAD",
                    max_bytes=max_bytes,
                    seconds=self._timeout + extra_seconds,
                )
            except UnansweredError:
                # The server may just have closed an idle connection, so a read is sent again. A
                # write is not, because it must follow a fresh read.
                if not (is_read and is_reused):
                    raise
            except BaseException:
                wire.close()
                raise
            else:
                if wire.is_open and may_reuse:
                    self._keep(channel, wire)
                else:
                    wire.close()
                return answer

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        """Does `send` in httpx's types.

        The request's extensions hold the arguments of `send`, and `tls` for the channel.
        """
        options = request.extensions
        url = request.url
        tls = options["tls"] or (tls_context() if url.scheme == "https" else None)
        given = headers_of(request)
        status, headers, body = await self.send(
            self.channel(url, tls),
            request.method,
            options["target"].decode(),
            {name: given[name] for name in given if name not in ("host", "content-length")},
            body_of(request),
            options["max_bytes"],
            options["extra_seconds"],
        )
        raw = [(to_bytes(name), to_bytes(value)) for name, value in headers.items()]
        return httpx.Response(status, headers=raw, stream=httpx.ByteStream(body))

    def _new_channel(
        self, scheme: str, netloc: bytes, tls: ssl.SSLContext | None, *own: tuple[str, str]
    ) -> Channel:
        origin = httpx.URL(f"{scheme}://{netloc.decode()}")
        self.rules.check_origin(origin)
        return Channel(route_to(origin), tls, *own)

    async def _dial(self, channel: Channel) -> Wire:
        proxy = channel.route.proxy
        proxy_tls = (
            tls_context(self.trusted_ca, None) if proxy and proxy.scheme == "https" else None
        )
        return await self._dialer.dial(channel.route, channel.tls, proxy_tls)

    def _keep(self, channel: Channel, wire: Wire) -> None:
        """Returns a connection to the pool."""
        channel.idle.append(wire)
        self._channels_with_idle.add(channel)
        if self._sweep is None:
            self._sweep_later()

    def _sweep_later(self) -> None:
        def sweep() -> None:
            self._sweep = None
            self._close_idle(IDLE_SECONDS)
            if self._channels_with_idle:
                self._sweep_later()

        self._sweep = asyncio.get_running_loop().call_later(IDLE_SECONDS / 5, sweep)

    def _close_idle(self, seconds: float) -> None:
        """Closes the idle connections that were last used at least `seconds` ago."""
        latest = asyncio.get_running_loop().time() - seconds
        for channel in self._channels_with_idle:
            for wire in [wire for wire in channel.idle if wire.used_at <= latest]:
                channel.idle.remove(wire)
                wire.close()
        self._channels_with_idle = {channel for channel in self._channels_with_idle if channel.idle}


def headers_of(request: httpx.Request) -> dict[str, str]:
    return {to_text(name.lower()): to_text(value) for name, value in request.headers.raw}


def body_of(message: httpx.Request | httpx.Response) -> bytes:
    """Returns the raw body. httpx's `content` would decode it by the object's Content-Encoding."""
    assert isinstance(message.stream, httpx.ByteStream)
    return b"".join(message.stream)


@lru_cache(maxsize=256)
def tls_context(*cas: str | None) -> ssl.SSLContext:
    """Returns a context that trusts the system's CAs and the given ones.

    It is cached because connections are shared only among requests with the same context.
    """
    context = ssl.create_default_context()
    for ca in filter(None, cas):
        context.load_verify_locations(cadata=ca)
    return context
