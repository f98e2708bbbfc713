"""A loopback server in front of a store, which can answer in its place."""

from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from yarl import URL


@asynccontextmanager
async def relay(upstream, handler):
    """Yields its URL. `handler(request, forward)` gives the reply, and may await `forward()`."""
    async with aiohttp.ClientSession(
        auto_decompress=False, skip_auto_headers=["content-type"]
    ) as client:

        async def handle(request):
            async def forward():
                url = URL(upstream + request.rel_url.raw_path_qs, encoded=True)
                body = await request.read() or None
                async with client.request(
                    request.method, url, headers=request.headers, data=body
                ) as reply:
                    headers = reply.headers.copy()
                    headers.popall("transfer-encoding", None)
                    return web.Response(
                        status=reply.status, headers=headers, body=await reply.read()
                    )

            return await handler(request, forward)

        async with RawTestServer(handle) as server:
            yield str(server.make_url("")).rstrip("/")
