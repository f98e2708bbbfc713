"""An httpx transport on aiohttp, whose cost per request does not grow with the pool."""

import asyncio
import contextlib
import ssl
import time
import urllib.request
from collections.abc import AsyncIterable
from functools import lru_cache

import aiohttp
import httpcore
import httpx
from aiohttp.abc import AbstractResolver
from yarl import URL

from objmeta import __version__
from objmeta.policy.fields import to_text
from objmeta.stores.errors import BucketError, TransientError, UnreachableError, malformed
from objmeta.stores.http.guard import EndpointRules, GuardedResolver

DEFAULT_TIMEOUT = 30.0
_CONNECT_TIMEOUT = 5.0
_OWN_HEADERS = {"User-Agent": f"objmeta/{__version__}", "Accept-Encoding": "identity"}


class Transport(httpx.AsyncBaseTransport):
    """One pool of connections, for any number of hosts and policies.

    Requests carry four extensions: `target`, the path and query exactly as they go on the wire;
    `tls`, the context to verify the server with; `max_bytes`, the largest reply; and
    `extra_seconds`, how much longer than the time-out the server may need.
    """

    def __init__(
        self,
        rules: EndpointRules | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        resolver: AbstractResolver | None = None,
        trusted_ca: str | None = None,
    ) -> None:
        self.trusted_ca = trusted_ca
        self.rules = rules or EndpointRules()
        self._timeout = timeout
        self._resolver = GuardedResolver(resolver or aiohttp.ThreadedResolver(), self.rules)
        self._route = lru_cache(maxsize=4096)(self._find_route)
        self._vetting = lru_cache(maxsize=4096)(self._start_vetting)
        self._session = aiohttp.ClientSession(
            # The engine bounds the requests; a limit here would let one slow store starve others.
            connector=aiohttp.TCPConnector(limit=0, resolver=self._resolver),
            headers=_OWN_HEADERS,
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            max_field_size=64 * 1024,
            max_headers=2048,
        )

    async def aclose(self) -> None:
        await self._session.close()

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        url = request.url
        authority, proxy = self._route(scheme := url.scheme, url.netloc)
        path, _, query = request.extensions["target"].decode().partition("?")
        exact = URL.build(
            scheme=scheme, authority=authority, path=path, query_string=query, encoded=True
        )
        try:
            if proxy:
                await asyncio.shield(self._vetting(url.host, minute=time.monotonic() // 60))
            headers = [(to_text(name), to_text(value)) for name, value in request.headers.raw]
            if not all(value.isprintable() for _, value in headers):
                return await self._send_any_bytes(request, proxy)
            return await self._send(request, exact, headers, proxy)
        except aiohttp.ClientConnectorCertificateError:
            raise BucketError(
                "UntrustedCertificate",
                "the endpoint's certificate is not trusted or is for another name; "
                "for a private CA, add ca.crt to the Secret",
            ) from None
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            raise UnreachableError("Unreachable", _why_unreachable(error)) from None
        except aiohttp.ClientHttpProxyError as error:
            raise UnreachableError("Unreachable", f"the proxy answered {error.status}") from None
        except TimeoutError:
            raise TransientError("Timeout", f"no answer within {self._timeout:g} s") from None
        except aiohttp.ClientResponseError:
            message = (
                "the reply is not valid HTTP; a custom key does that if it is not ASCII, or holds "
                "the = that Swift's S3 API makes of _ (use provider: s3 for such objects)"
            )
            raise TransientError("MalformedReply", message) from None
        except (aiohttp.ClientPayloadError, httpcore.ProtocolError):
            raise malformed("the reply") from None
        except (aiohttp.ClientError, httpcore.NetworkError, httpcore.ProxyError, OSError):
            raise _connection_lost() from None

    def _find_route(self, scheme: str, netloc: bytes) -> tuple[str, str | None]:
        """The host and port, and the proxy to go through."""
        authority = netloc.decode()
        self.rules.check_origin(httpx.URL(f"{scheme}://{authority}"))
        proxies = urllib.request.getproxies()
        proxy = proxies.get(scheme) or proxies.get("all")
        if not proxy or urllib.request.proxy_bypass(authority):
            return authority, None
        proxy = proxy if "://" in proxy else f"http://{proxy}"
        if not proxy.startswith(("http://", "https://")):
            raise BucketError("Unreachable", "only HTTP proxies work; check the *_PROXY variables")
        return authority, proxy

    def _start_vetting(self, host: str, minute: float) -> asyncio.Task[None]:
        """Behind a proxy we never resolve a name to connect, so it is looked up once a minute."""

        async def vet() -> None:
            with contextlib.suppress(OSError):  # The proxy may know names that we do not.
                await self._resolver.resolve(host)

        return asyncio.create_task(vet())

    async def _send(
        self, request: httpx.Request, url: URL, headers: list[tuple[str, str]], proxy: str | None
    ) -> httpx.Response:
        is_write = request.method not in ("HEAD", "GET")
        async with self._session.request(
            request.method,
            url,
            headers=headers,
            data=(body_of(request) or None) if is_write else None,
            # aiohttp's own Content-Type would become the object's.
            skip_auto_headers=("content-type",) if is_write else None,
            middlewares=(_never_resend,) if is_write else None,
            allow_redirects=False,
            timeout=_time_limit(self._timeout + request.extensions["extra_seconds"]),
            proxy=proxy,
            ssl=request.extensions["tls"] or True,
        ) as reply:
            body = (
                b"" if request.method == "HEAD" else await _read(reply.content.iter_any(), request)
            )
        return httpx.Response(
            reply.status, headers=reply.raw_headers, stream=httpx.ByteStream(body)
        )

    async def _send_any_bytes(self, request: httpx.Request, proxy: str | None) -> httpx.Response:
        """For rare values: aiohttp refuses control characters, and silently drops non-UTF-8."""
        url, tls = request.url, request.extensions["tls"]
        host = url.host if proxy else (await self._resolver.resolve(url.host))[0]["host"]
        body = body_of(request)
        async with (
            asyncio.timeout(self._timeout + request.extensions["extra_seconds"]),
            httpcore.AsyncConnectionPool(tls, proxy=_httpcore_proxy(proxy)) as pool,
            pool.stream(
                request.method,
                httpcore.URL(
                    scheme=url.scheme, host=host, port=url.port, target=request.extensions["target"]
                ),
                headers=[(b"host", url.netloc), *_OWN_HEADERS.items(), *request.headers.raw],
                content=body,
                extensions={} if proxy else {"sni_hostname": url.host},
            ) as reply,
        ):
            content = await _read(reply.aiter_stream(), request)
        return httpx.Response(reply.status, headers=reply.headers, stream=httpx.ByteStream(content))


def body_of(message: httpx.Request | httpx.Response) -> bytes:
    """The raw bytes. `content` would decode them by the object's own Content-Encoding."""
    assert isinstance(message.stream, httpx.ByteStream)
    return b"".join(message.stream)


@lru_cache(maxsize=256)
def tls_context(*cas: str | None) -> ssl.SSLContext:
    """Cached because aiohttp shares connections only among requests with the same context."""
    context = ssl.create_default_context()
    for ca in filter(None, cas):
        context.load_verify_locations(cadata=ca)
    return context


@lru_cache(maxsize=64)
def _time_limit(seconds: float) -> aiohttp.ClientTimeout:
    return aiohttp.ClientTimeout(seconds, sock_connect=min(seconds, _CONNECT_TIMEOUT))


async def _never_resend(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp repeats a PUT on these errors, but a write may only follow a fresh read."""
    try:
        return await send(request)
    except aiohttp.ClientConnectorError:
        raise
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError):
        raise _connection_lost() from None


async def _read(chunks: AsyncIterable[bytes], request: httpx.Request) -> bytes:
    body, limit = bytearray(), request.extensions["max_bytes"]
    async for chunk in chunks:
        body += chunk
        if len(body) > limit:
            raise TransientError(
                "OversizedReply", f"the reply is over the limit of {limit:,} bytes"
            )
    return bytes(body)


def _httpcore_proxy(url: str | None) -> httpcore.Proxy | None:
    if url is None:
        return None
    proxy = httpx.Proxy(url)
    return httpcore.Proxy(str(proxy.url), auth=proxy.raw_auth)


def _connection_lost() -> TransientError:
    return TransientError("ConnectionLost", "the connection broke before the reply was complete")


def _why_unreachable(error: aiohttp.ClientError) -> str:
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return "cannot connect to the proxy; check HTTPS_PROXY, HTTP_PROXY and NO_PROXY"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "the endpoint's name does not resolve; check it, and bucket.addressing"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake failed; if the endpoint has no TLS, start it with http://"
    return "cannot connect to the endpoint; check its address and port, and the network"
