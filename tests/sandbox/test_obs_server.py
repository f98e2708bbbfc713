"""Interception, the request log, and the server's life cycle."""

import asyncio
import http.client
import socket
import ssl
import threading
from urllib.parse import urlsplit

import pytest
import trustme
from aiohttp import web

from objmeta.sandbox.obs import ObsEmulator
from tests.sandbox.obs_wire import Wire

pytestmark = [pytest.mark.timeout(20), pytest.mark.filterwarnings("error")]


@pytest.fixture
def emulator():
    emulator = ObsEmulator()
    emulator.create_bucket("photos").put("a")
    return emulator


def connect(endpoint):
    return socket.create_connection(("127.0.0.1", urlsplit(endpoint).port))


def test_requests_are_recorded(emulator):
    with emulator.serve() as endpoint:
        wire = Wire(endpoint)
        wire.send("GET", "", {"prefix": "a b"})
        wire.head(key="absent")
        wire.edit({"X-Obs-Meta-K": "v"})
    assert [(r.method, r.bucket, r.key, r.query, r.status) for r in emulator.requests] == [
        ("GET", "photos", None, {"prefix": "a b"}, 200),
        ("HEAD", "photos", "absent", {}, 404),
        ("PUT", "photos", "a", {"metadata": ""}, 200),
    ]
    assert [write.headers["x-obs-meta-k"] for write in emulator.writes] == ["v"]


def test_intercept_can_fail_a_write_that_landed(emulator):
    async def lose_the_reply(request, proceed):
        landed = await proceed()
        return web.Response(
            status=503, text=f"{request['bucket']} {request['key']} {landed.status}"
        )

    emulator.intercept = lose_the_reply
    with emulator.serve() as endpoint:
        assert Wire(endpoint).edit({"x-obs-meta-k": "v"}).body == b"photos a 200"
    assert emulator.buckets["photos"].get("a").metadata == {"k": "v"}
    assert [write.status for write in emulator.writes] == [503]


def test_intercept_can_drop_the_connection(emulator, caplog):
    async def drop(request, proceed):
        raise ConnectionResetError

    emulator.intercept = drop
    with emulator.serve() as endpoint, pytest.raises(ConnectionError):
        Wire(endpoint).head()
    assert caplog.records == []


@pytest.mark.parametrize("client_waits", [True, False])
def test_serving_ends_while_a_handler_hangs(emulator, caplog, client_waits):
    entered, cancelled = threading.Event(), threading.Event()

    async def hang(request, proceed):
        entered.set()
        try:
            await asyncio.Event().wait()
        finally:
            cancelled.set()

    emulator.intercept = hang
    with emulator.serve() as endpoint:
        client = connect(endpoint)
        client.sendall(b"GET /photos/a HTTP/1.1\r\nHost: localhost\r\n\r\n")
        entered.wait()
        if not client_waits:
            client.close()
    client.close()
    assert cancelled.is_set()
    assert caplog.records == []


def test_an_abandoned_upload_is_dropped_silently(emulator, caplog):
    with emulator.serve() as endpoint, connect(endpoint) as client:
        client.sendall(b"PUT /photos/b HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nx")
        client.shutdown(socket.SHUT_WR)
        assert client.recv(1) == b""
    assert emulator.buckets["photos"].keys() == ["a"]
    assert caplog.records == []


def test_tls_and_unsigned_version_probe(emulator):
    authority = trustme.CA()
    server_tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(server_tls)
    client_tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(client_tls)
    with emulator.serve(server_tls) as endpoint:
        connection = http.client.HTTPSConnection(urlsplit(endpoint).netloc, context=client_tls)
        connection.request("HEAD", "/?apiversion")
        assert connection.getresponse().headers["x-obs-api"] == "3.0"
        connection.close()
    assert endpoint.startswith("https://")


async def test_serves_from_inside_a_running_loop(emulator):
    with emulator.serve() as endpoint:
        assert Wire(endpoint).head().status == 200
