"""This module opens connections, to a checked address or through a proxy, with or without TLS."""

import asyncio
import base64
import contextlib
import socket
import ssl
import urllib.request
from dataclasses import dataclass
from ipaddress import ip_address, ip_network
from typing import TYPE_CHECKING, Any

import aiohappyeyeballs
import httpx

from objmeta.policy.hosts import port_of
from objmeta.stores.errors import BucketError, StoreError, UnreachableError
from objmeta.stores.http.endpoints import EndpointRules, checked_addresses
from objmeta.stores.http.wire import Wire, request_bytes
from objmeta.stores.recent import Recent

if TYPE_CHECKING:
    from aiohttp.abc import AbstractResolver

_CONNECT_SECONDS = 5.0
_HAPPY_EYEBALLS_DELAY = 0.25
_DNS_CACHE_SECONDS = 10.0


@dataclass(frozen=True)
class Route:
    """An origin, and the proxy through which it is reached, if there is one."""

    origin: httpx.URL
    proxy: httpx.URL | None

    @property
    def is_forwarded(self) -> bool:
        """Whether the proxy sees each request, as with plain HTTP, and not just a tunnel."""
        return self.proxy is not None and self.origin.scheme == "http"

    @property
    def proxy_login(self) -> str:
        """The Proxy-Authorization header line, or "" if the proxy's URL has no user."""
        if not (self.proxy and self.proxy.userinfo):
            return ""
        pair = base64.b64encode(f"{self.proxy.username}:{self.proxy.password}".encode())
        return f"Proxy-Authorization: Basic {pair.decode()}\r\n"


def route_to(origin: httpx.URL) -> Route:
    """Returns the route to an origin, by the `*_PROXY` environment variables."""
    proxies = urllib.request.getproxies()
    proxy = proxies.get(origin.scheme) or proxies.get("all")
    if not proxy or _is_exempt(origin, proxies.get("no", "")):
        return Route(origin, None)
    with contextlib.suppress(httpx.InvalidURL):
        url = httpx.URL(proxy if "://" in proxy else f"http://{proxy}")
        if url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16:
            return Route(origin, url)
    raise BucketError("Unreachable", "only HTTP proxies work; check the *_PROXY variables")


def _is_exempt(origin: httpx.URL, no_proxy: str) -> bool:
    """Whether NO_PROXY covers the origin.

    urllib matches only names. Other clients also accept IP addresses and ranges, so this does too.
    """
    for entry in no_proxy.split(","):
        with contextlib.suppress(ValueError):
            if ip_address(origin.host) in ip_network(entry.strip().strip("[]"), strict=False):
                return True
    return bool(urllib.request.proxy_bypass(origin.netloc.decode()))


class Dialer:
    """Opens connections, and turns each failure into an error that says what to check."""

    def __init__(
        self, rules: EndpointRules, resolver: "AbstractResolver | None", timeout: float
    ) -> None:
        self._rules = rules
        self._resolver = resolver
        self._timeout = timeout
        self._names: Recent[list[str]] = Recent(_DNS_CACHE_SECONDS)

    async def dial(
        self, route: Route, tls: ssl.SSLContext | None, proxy_tls: ssl.SSLContext | None
    ) -> Wire:
        try:
            async with asyncio.timeout(self._timeout):
                if not route.proxy:
                    return await self._connect(route.origin, tls)
                # The look-up checks the origin's addresses against the rules. It may fail, because
                # the proxy may know names that we do not.
                with contextlib.suppress(OSError):
                    await self._addresses(route.origin)
                return await self._through_proxy(route, tls, proxy_tls)
        except ssl.SSLCertVerificationError:
            raise BucketError(
                "UntrustedCertificate",
                "the endpoint's certificate is not trusted or is for another name; "
                "for a private CA, add ca.crt to the Secret",
            ) from None
        except ssl.SSLError:
            why = "the TLS handshake failed; if the endpoint has no TLS, start it with http://"
        except socket.gaierror:
            why = "the endpoint's name does not resolve; check it, and bucket.addressing"
        except (OSError, OverflowError):
            why = "cannot connect to the endpoint; check its address and port, and the network"
        raise UnreachableError("Unreachable", why)

    async def _through_proxy(
        self, route: Route, tls: ssl.SSLContext | None, proxy_tls: ssl.SSLContext | None
    ) -> Wire:
        assert route.proxy
        try:
            wire = await self._connect(route.proxy, proxy_tls)
        except ssl.SSLCertVerificationError:
            why = "the proxy's certificate is not trusted or is for another name; see --trusted-ca"
            raise BucketError("UntrustedCertificate", why) from None
        except OSError:
            why = "cannot connect to the proxy; check HTTPS_PROXY, HTTP_PROXY and NO_PROXY"
            raise UnreachableError("Unreachable", why) from None
        try:
            return await self._tunnel(wire, route, tls) if tls else wire
        except BaseException:
            wire.close()
            raise

    async def _tunnel(self, wire: Wire, route: Route, tls: ssl.SSLContext) -> Wire:
        """Asks the proxy for a tunnel with CONNECT, and starts TLS to the origin through it."""
        host = route.origin.raw_host.decode()
        where = f"{f'[{host}]' if ':' in host else host}:{port_of(route.origin)}"
        request = request_bytes("CONNECT", where, f"Host: {where}\r\n{route.proxy_login}", {})
        try:
            status, _, _ = await wire.ask(
                request, is_head=True, max_bytes=0, seconds=self._timeout, opens_tunnel=True
            )
        except StoreError as error:
            raise UnreachableError("Unreachable", f"at the proxy: {error.message}") from None
        if not 200 <= status < 300:
            raise UnreachableError("Unreachable", f"the proxy answered {status}")
        loop = asyncio.get_running_loop()
        secured = await loop.start_tls(wire.transport, wire, tls, server_hostname=host.rstrip("."))
        if secured is None:
            raise ConnectionError
        wire.connection_made(secured)
        return wire

    async def _connect(self, url: httpx.URL, tls: ssl.SSLContext | None) -> Wire:
        candidates: list[Any] = [
            (family, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", (address, port_of(url)))
            for address in await self._addresses(url)
            for family in [socket.AF_INET6 if ":" in address else socket.AF_INET]
        ]
        async with asyncio.timeout(_CONNECT_SECONDS + _HAPPY_EYEBALLS_DELAY * len(candidates)):
            sock = await aiohappyeyeballs.start_connection(
                candidates, happy_eyeballs_delay=_HAPPY_EYEBALLS_DELAY
            )
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            name = url.raw_host.decode().rstrip(".") if tls else None
            _, wire = await asyncio.get_running_loop().create_connection(
                Wire, sock=sock, ssl=tls, server_hostname=name
            )
        except BaseException:
            sock.close()
            raise
        return wire

    async def _addresses(self, url: httpx.URL) -> list[str]:
        """Returns the host's addresses. Connections that open together share one look-up."""
        host = url.raw_host.decode()
        with contextlib.suppress(ValueError):
            return [str(ip_address(host))]
        return await self._names.get(
            host, lambda: checked_addresses(self._look_up(host), self._rules)
        )

    async def _look_up(self, host: str) -> list[str]:
        if self._resolver:
            return [
                each["host"] for each in await self._resolver.resolve(host, 0, socket.AF_UNSPEC)
            ]
        found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
        return [str(address[0]) for *_, address in found]
