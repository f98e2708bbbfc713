"""Runs an HTTP handler on loopback, on a thread and event loop of its own."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from aiohttp import web

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
# A Describe maps the Host header and the raw target to the items that a request starts with. They
# are passed to the request's constructor, because aiohttp warns about string keys assigned later.
Describe = Callable[[str, str], dict[Any, Any]]

MAX_LINE_BYTES = 32 * 1024
MAX_HEADERS = 4096  # 8 KB of metadata can be thousands of short keys.
MAX_BODY_BYTES = 256 * 1024 * 1024


@contextmanager
def serve_in_thread(
    handler: Handler, describe: Describe, tls: ssl.SSLContext | None
) -> Iterator[str]:
    """Serves on a free loopback port until the context ends, and yields the server's URL."""
    # `_stop` needs remove_reader, which this kind of loop has on every platform.
    loop = asyncio.SelectorEventLoop()
    thread = threading.Thread(target=loop.run_forever, name="obs-emulator", daemon=True)
    thread.start()
    try:
        with socket.create_server(("127.0.0.1", 0)) as sock:
            server = _http_server(handler, describe, loop)
            listen = loop.create_server(server, sock=sock, ssl=tls, backlog=1024)
            listener = asyncio.run_coroutine_threadsafe(listen, loop).result()
            try:
                yield f"{'https' if tls else 'http'}://127.0.0.1:{sock.getsockname()[1]}"
            finally:
                asyncio.run_coroutine_threadsafe(_stop(listener, server), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def _http_server(
    handler: Handler, describe: Describe, loop: asyncio.AbstractEventLoop
) -> web.Server:
    """Builds aiohttp's low-level server, because aiohttp's router cannot match every key."""

    def make_request(*parts: Any) -> web.Request:
        message, payload, protocol, writer, task = parts
        state = describe(message.headers.get("Host", ""), message.path)
        return web.Request(
            message,
            payload,
            protocol,
            writer,
            task,
            loop,
            client_max_size=MAX_BODY_BYTES,
            state=state,
        )

    return web.Server(
        lambda request: handler(cast(web.Request, request)),
        request_factory=make_request,
        loop=loop,
        access_log=None,
        auto_decompress=False,  # Content-Encoding is an attribute to store, not to act on
        max_line_size=MAX_LINE_BYTES,
        max_field_size=MAX_LINE_BYTES,
        max_headers=MAX_HEADERS,
    )


async def _stop(listener: asyncio.Server, server: web.Server) -> None:
    """Drop everything at once: a graceful shutdown would wait for handlers that hang."""
    # A connection that was just accepted needs one turn of the loop before it can be closed.
    asyncio.get_running_loop().remove_reader(listener.sockets[0])
    await asyncio.sleep(0)
    listener.close()
    while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
        for connection in server.connections:
            if connection.transport is not None:
                connection.transport.abort()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
