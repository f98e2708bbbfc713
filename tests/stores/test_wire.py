"""Our HTTP client, with h11 as the judge of what a reply says."""

import asyncio
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace

import h11
import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import StoreError, TransientError
from objmeta.stores.http import transport
from objmeta.stores.http.session import RequestLimiter, Session
from objmeta.stores.http.wire import Wire
from tests.support.engine import StubResolver
from tests.support.waiting import eventually

NAMES = st.sampled_from([b"ETag", b"x-obs-meta-a", b"X-Amz-Meta-A_b.c", b"Cache-Control"])
VALUES = st.lists(st.sampled_from([*b'a, \t:"', 0x01, 0x7F, 0xC3, 0xA9, 0xFF]), max_size=6).map(
    bytes
)
PARTS = st.lists(st.binary(min_size=1, max_size=18) | st.just(b"0\r\n\r\n"), max_size=3)


@st.composite
def replies(draw):
    method = draw(st.sampled_from(["HEAD", "GET"]))
    status = draw(st.sampled_from([200, 200, 204, 304, 404]))
    framing, parts = draw(st.sampled_from(["length", "chunks", "close"])), draw(PARTS)
    body = b"".join(parts)
    headers = draw(st.lists(st.tuples(NAMES, VALUES), max_size=3))
    headers += draw(st.sampled_from([[], [], [(b"Connection", b"close")]]))
    if framing == "length":
        length = b"%d" % len(body)
        repeated = draw(
            st.sampled_from([[length], [length], [length] * 2, [length + b", " + length]])
        )
        headers += [(b"Content-Length", each) for each in repeated]
    elif framing == "chunks":
        headers.append((b"Transfer-Encoding", b"chunked"))
        extension, trailer = draw(st.sampled_from([(b"", b""), (b";a=b", b"ETag: late\r\n")]))
        body = b"".join(b"%X%s\r\n%s\r\n" % (len(part), extension, part) for part in parts)
        body += b"0\r\n%s\r\n" % trailer
    early = draw(st.sampled_from([b"", b"HTTP/1.1 100 Continue\r\n\r\n"]))
    early += draw(st.sampled_from([b"", b"HTTP/1.1 103 Early Hints\r\nETag: early\r\n\r\n"]))
    lines = [b"HTTP/1.1 %d%s" % (status, draw(st.sampled_from([b" OK", b" ", b" Two words"])))]
    lines += [b"%s: %s" % pair for pair in draw(st.permutations(headers))]
    has_body = method == "GET" and status not in (204, 304)
    return method, early + b"\r\n".join(lines) + b"\r\n\r\n" + body * has_body


@st.composite
def plain_replies(draw):
    """Those that are read without the parser, and their near misses."""
    method, body = draw(st.sampled_from(["HEAD", "GET"])), b"".join(draw(PARTS))
    values = st.sampled_from([b"a", b'"a"', b"a b", b"a: b", b"a ", b" a", b"", b"a:"])
    headers = draw(st.lists(st.tuples(NAMES | st.just(b"etag"), values), max_size=3))
    headers += draw(
        st.sampled_from([[], [(b"Connection", b"keep-alive")], [(b"Connection", b"Close")]])
    )
    headers = draw(st.permutations([*headers, (b"Content-Length", b"%d" % len(body))]))
    head = b"".join(b"%s: %s\r\n" % pair for pair in headers)
    return method, b"HTTP/1.1 200 OK\r\n%s\r\n%s" % (head, body * (method == "GET"))


def by_h11(method, received):
    """The answer, or None if it is not whole; and whether the connection can serve another."""
    client, answer = h11.Connection(h11.CLIENT), None
    client.send(h11.Request(method=method, target="/", headers=[("host", "h")]))
    client.send(h11.EndOfMessage())
    client.receive_data(received)
    has_ended = False
    try:
        while not isinstance(event := client.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                client.receive_data(b"")
                has_ended = True
            elif isinstance(event, h11.Response):
                answer = [event.status_code, {}, b""]
                for raw_name, raw_value in event.headers:
                    name, value = raw_name.decode(), raw_value.decode("utf-8", "surrogateescape")
                    answer[1][name] = f"{answer[1][name]},{value}" if name in answer[1] else value
            elif isinstance(event, h11.Data):
                answer[2] += event.data
    except h11.RemoteProtocolError:
        return None, False
    return tuple(answer), not has_ended and client.their_state is h11.DONE


async def by_us(method, *pieces):
    wire = Wire()
    wire.connection_made(
        SimpleNamespace(is_closing=bool, get_write_buffer_size=int, write=len, abort=int)
    )
    answer = wire.ask(b"", is_head=method == "HEAD", max_bytes=1000, seconds=60)
    await asyncio.sleep(0)  # The request leaves in the loop's next round.
    for piece in filter(None, pieces):
        wire.data_received(piece)
    is_reusable = answer.done() and wire.is_open
    wire.connection_lost(None)
    if answer.exception():
        assert isinstance(answer.exception(), TransientError)
        return None, False
    return answer.result(), is_reusable


@settings(max_examples=300)
@given(replies() | plain_replies())
def test_a_reply_reads_as_h11_reads_it_wherever_it_is_split_or_cut_off(reply):
    method, whole = reply

    async def compare():
        expected, is_reusable = by_h11(method, whole)
        assert expected
        for cut in range(len(whole)):
            assert (await by_us(method, whole[:cut]))[0] == by_h11(method, whole[:cut])[0]
            assert await by_us(method, whole[:cut], whole[cut:]) == (expected, is_reusable)
        if is_reusable:  # What nobody asked for must never pass for the next reply.
            for stray in (b"x", b"\r\n\r\nx", whole, b"HTTP/1.1 200 OK\r\n"):
                assert await by_us(method, whole + stray) == (expected, False)
                assert await by_us(method, whole, stray) == (expected, False)

    asyncio.run(compare())


OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"


class Server:
    """Gives the replies in turn. None hangs up, and an empty one says nothing."""

    def __init__(self, replies):
        self.replies, self.requests, self.opened, self.closed = list(replies), [], 0, 0

    async def serve(self, reader, writer):
        self.opened += 1
        try:
            while True:
                self.requests.append(await reader.readuntil(b"\r\n\r\n"))
                if (reply := self.replies.pop(0)) is None:
                    break
                writer.write(reply)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        finally:
            self.closed += 1
            writer.close()


@asynccontextmanager
async def talking_to(*replies, addresses=(), seconds=30):
    server = Server(replies)
    async with (
        await asyncio.start_server(server.serve, "127.0.0.1", 0) as listener,
        transport.Transport(resolver=StubResolver(*addresses), timeout=seconds) as server.transport,
    ):
        server.origin = httpx.URL(f"http://obs.test:{listener.sockets[0].getsockname()[1]}")
        session = Session(server.transport, Credentials({}, "the test"), RequestLimiter())

        def send(method, headers=None, **options):
            return session.send(method, server.origin, "/a/../b", headers or {}, **options)

        yield server, send


async def test_a_read_is_sent_again_on_a_stale_connection_and_a_write_never():
    async with talking_to(OK, None, OK, None, OK) as (server, send):
        assert [(await send("HEAD")).status for _ in range(2)] == [200, 200]
        with pytest.raises(TransientError, match="connection broke"):
            await send("PUT")
    assert [request.split()[0] for request in server.requests] == [b"HEAD"] * 3 + [b"PUT"]


async def test_a_connection_is_kept_until_it_has_been_idle_for_long(monkeypatch):
    monkeypatch.setattr(transport, "IDLE_SECONDS", 1.0)
    async with talking_to(OK, OK, OK) as (server, send):
        await send("GET")
        await send("PUT")
        assert server.opened == 1
        await asyncio.to_thread(eventually, lambda: server.closed)
        await send("PUT")


async def test_a_late_reply_never_answers_the_next_request():
    async with talking_to(b"", b"", OK, seconds=0.5) as (server, send):
        with pytest.raises(TransientError, match="no answer within"):
            await send("GET")
        waiting = asyncio.ensure_future(send("GET", extra_seconds=60))
        await asyncio.to_thread(eventually, lambda: len(server.requests) == 2)
        waiting.cancel()
        await asyncio.wait([waiting])
        assert ((await send("GET", extra_seconds=60)).status, server.opened) == (200, 3)


async def test_every_address_of_a_name_is_tried():
    async with talking_to(OK, addresses=("127.0.0.250", "127.0.0.1")) as (_, send):
        assert (await send("PUT")).ok


async def test_a_value_goes_byte_for_byte_but_cannot_start_another_header():
    async with talking_to(OK) as (server, send):
        for value in ("a\r\nx-obs-acl: public-read", "a\nb", "a\rb", "a\0"):
            with pytest.raises(StoreError, match="line break"):
                await send("PUT", {"x-obs-meta-a": value})
        await send("PUT", {"x-obs-meta-a": "\udcff\x01é"})
    (request,) = server.requests
    assert request.startswith(b"PUT /a/../b HTTP/1.1\r\n")
    assert b"\r\nx-obs-meta-a: \xff\x01\xc3\xa9\r\n" in request


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (b"HTTP/1.1 200 OK\r\n" + b"a: b\r\n" * 200_000, "OversizedReply"),
        (b"HTTP/1.1 100 Continue\r\n\r\n" * 50_000, "OversizedReply"),
        (b"HTTP/1.1 200 OK\r\n\r\n" + bytes(2**20 + 1), "OversizedReply"),
        (b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n", "MalformedReply"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab", "MalformedReply"),
        (b"SSH-2.0-OpenSSH\r\n", "MalformedReply"),
    ],
    ids=["headers", "1xx", "body", "upgrade", "two lengths", "not HTTP"],
)
async def test_a_reply_that_is_endless_or_not_http_is_refused(reply, reason):
    async with talking_to(reply) as (_, send):
        with pytest.raises(TransientError) as refusal:
            await send("GET")
    assert refusal.value.reason == reason


async def test_httpxs_own_types_still_work():
    async with talking_to(OK, b"HTTP/1.1 200 OK\r\nETag: \xff\r\n\r\n") as (server, send):
        await send("GET", auth=httpx.BasicAuth("a", "b"))
        options = {"target": b"/a/../b", "tls": None, "max_bytes": 0, "extra_seconds": 0}
        request = httpx.Request("HEAD", server.origin, extensions=options)
        response = await server.transport.handle_async_request(request)
    assert b"authorization: Basic YTpi" in server.requests[0]
    assert response.headers.raw == [(b"etag", b"\xff")]


async def test_a_request_has_its_time_out_though_an_old_timer_strikes_before_it_is_sent():
    wire, loop = Wire(), asyncio.get_running_loop()
    wire.connection_made(
        SimpleNamespace(is_closing=bool, get_write_buffer_size=int, write=len, abort=int)
    )
    second = loop.create_future()

    def ask():
        return wire.ask(b"", is_head=True, max_bytes=1000, seconds=0.05)

    first = ask()
    await asyncio.sleep(0)
    wire.data_received(OK)
    await first
    # The loop is kept busy, so that its next round has the second request and then the old timer.
    loop.call_soon(lambda: second.set_result(ask()))
    time.sleep(0.06)  # noqa: ASYNC251
    with pytest.raises(TransientError, match="no answer within"):
        await asyncio.wait_for(await second, 10)
