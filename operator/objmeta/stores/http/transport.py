"""A pool of connections that sends and reads every byte as it is."""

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

if TYPE_CHECKING:  # aiohttp takes longer to import than a small bucket to check.
    from aiohttp.abc import AbstractResolver

DEFAULT_TIMEOUT = 30.0
IDLE_SECONDS = 15.0
_OWN_HEADERS = {"User-Agent": f"objmeta/{__version__}", "Accept-Encoding": "identity"}
_READS = ("HEAD", "GET")


class Channel:
    """The connections to one origin that trust the same certificates."""

    def __init__(self, route: Route, tls: ssl.SSLContext | None, *own: tuple[str, str]) -> None:
        self.route, self.tls = route, tls
        self.host = route.origin.netloc.decode()
        self.before_target = f"http://{self.host}" if route.is_forwarded else ""
        login = route.proxy_login if route.is_forwarded else ""
        fixed = {"Host": self.host} | _OWN_HEADERS | dict(own)
        self.fixed_headers = "".join(f"{name}: {fixed[name]}\r\n" for name in fixed) + login
        self.idle: list[Wire] = []


class Transport(httpx.AsyncBaseTransport):
    """For any number of hosts and policies. It sets no limit: the engine bounds the requests."""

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
        self._in_use: set[Channel] = set()
        self._sweep: asyncio.TimerHandle | None = None

    async def aclose(self) -> None:
        if self._sweep:
            self._sweep.cancel()
        self._close_idle(0)
        await asyncio.sleep(0)  # for the sockets to close

    def channel(
        self, origin: httpx.URL, tls: ssl.SSLContext | None, *own: tuple[str, str]
    ) -> Channel:
        """Raises BucketError for an origin that is refused. `own` replaces fixed headers."""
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
        """`target` is the path and query exactly as they go on the wire."""
        is_read, fixed = method in _READS, channel.fixed_headers
        if not is_read:
            fixed += f"Content-Length: {len(body)}\r\n"
        request = request_bytes(method, channel.before_target + target, fixed, headers) + body
        wire = None
        # Some proxies hang up after each reply without a word, and a write cannot be sent again.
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
                # The server may just have closed it for idleness. A write must follow a fresh read.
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
        """`send` in httpx's types. The extensions are its arguments, and `tls` for the channel."""
        options, url = request.extensions, request.url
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
        self.rules.check_origin(origin := httpx.URL(f"{scheme}://{netloc.decode()}"))
        return Channel(route_to(origin), tls, *own)

    async def _dial(self, channel: Channel) -> Wire:
        proxy = channel.route.proxy
        proxy_tls = (
            tls_context(self.trusted_ca, None) if proxy and proxy.scheme == "https" else None
        )
        return await self._dialer.dial(channel.route, channel.tls, proxy_tls)

    def _keep(self, channel: Channel, wire: Wire) -> None:
        channel.idle.append(wire)
        self._in_use.add(channel)
        if self._sweep is None:
            self._sweep_later()

    def _sweep_later(self) -> None:
        def sweep() -> None:
            self._sweep = None
            self._close_idle(IDLE_SECONDS)
            if self._in_use:
                self._sweep_later()

        self._sweep = asyncio.get_running_loop().call_later(IDLE_SECONDS / 5, sweep)

    def _close_idle(self, seconds: float) -> None:
        latest = asyncio.get_running_loop().time() - seconds
        for channel in self._in_use:
            for wire in [wire for wire in channel.idle if wire.used_at <= latest]:
                channel.idle.remove(wire)
                wire.close()
        self._in_use = {channel for channel in self._in_use if channel.idle}


def headers_of(request: httpx.Request) -> dict[str, str]:
    return {to_text(name.lower()): to_text(value) for name, value in request.headers.raw}


def body_of(message: httpx.Request | httpx.Response) -> bytes:
    """The raw bytes. `content` would decode them by the object's own Content-Encoding."""
    assert isinstance(message.stream, httpx.ByteStream)
    return b"".join(message.stream)


@lru_cache(maxsize=256)
def tls_context(*cas: str | None) -> ssl.SSLContext:
    """Cached because connections are shared only among requests with the same context."""
    context = ssl.create_default_context()
    for ca in filter(None, cas):
        context.load_verify_locations(cadata=ca)
    return context
