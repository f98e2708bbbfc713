"""A loopback server in front of another, which can answer in its place."""

from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from yarl import URL

from objmeta.policy.scratch import is_scratch


def is_copy(request):
    """Of a real object, on S3."""
    return "x-amz-copy-source" in request.headers and not is_scratch(request.path)


def forwarder(upstream, handler):
    """`handler(request, forward)` gives the reply, and may await `forward()` for upstream's."""

    async def handle(request):
        async def forward():
            url = URL(upstream + request.rel_url.raw_path_qs, encoded=True)
            sent = {"headers": request.headers, "data": await request.content.read() or None}
            async with aiohttp.request(
                request.method, url, skip_auto_headers=["content-type"], **sent
            ) as reply:
                headers = reply.headers.copy()
                headers.popall("transfer-encoding", None)
                return web.Response(status=reply.status, headers=headers, body=await reply.read())

        return await handler(request, forward)

    return handle


@asynccontextmanager
async def relay(upstream, handler):
    """Yields its own URL."""
    async with RawTestServer(forwarder(upstream, handler)) as server:
        yield str(server.make_url("")).rstrip("/")
