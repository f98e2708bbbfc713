"""This module is one HTTP/1.1 connection, which writes requests unchanged and parses replies."""

import asyncio
import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import cast
from weakref import WeakKeyDictionary

import httptools

from objmeta.stores.errors import StoreError, TransientError, malformed

Answer = tuple[int, dict[str, str], bytes]  # the status, the headers in lower case, and the body

_MAX_HEAD_BYTES = 2**20
_WITHOUT_BODY = (204, 304)
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_LENGTH = re.compile(rb"(?im)^content-length:([^\r\n]*)\r?\n")
_MAX_PLAIN_HEADERS = 48


class UpTo(int):
    """A `max_bytes` that truncates: a longer body is no error, and its rest is not fetched."""


class UnansweredError(TransientError):
    """The connection ended before any byte of a reply."""


def connection_lost(kind: type[TransientError] = TransientError) -> TransientError:
    return kind("ConnectionLost", "the connection broke before the reply was complete")


def request_bytes(method: str, target: str, fixed: str, headers: Mapping[str, str]) -> bytes:
    """Returns a request's head. `fixed` holds header lines that are already formatted.

    Values are sent byte for byte. One with a line break or a NUL raises StoreError.
    """
    lines = "".join([f"{name}: {value}\r\n" for name, value in headers.items()])
    if not lines.count("\n") == lines.count("\r") == len(headers) or "\0" in lines:
        raise StoreError("UnsendableValue", "a value holds a line break or NUL; upload it again")
    return f"{method} {target} HTTP/1.1\r\n{fixed}{lines}\r\n".encode("utf-8", "surrogateescape")


def _plain_answer(data: bytes, is_head: bool, max_bytes: int) -> Answer | None:
    """Parses a plain 200 reply that arrived in one piece, as nearly every reply does.

    Returns None for any other reply, which then goes to the full parser.
    """
    end = data.find(b"\r\n\r\n")
    if end < 0:
        return None
    count = data.count(b"\n", 0, end)
    if count > _MAX_PLAIN_HEADERS:
        return None
    if not (found := _plain_head(count).fullmatch(data[:end].decode("latin-1"))):
        return None
    parts = found.groups()
    body = data[end + 4 :]
    headers = dict(zip(_lowered(parts[::2]), parts[1::2]))  # noqa: B905
    length = headers.get("content-length", "")
    is_plain = (
        len(headers) == count
        and (length.isdecimal() and not body if is_head else length == str(len(body)))
        and len(body) <= max_bytes
        and headers.get("connection", "keep-alive") == "keep-alive"
        and "transfer-encoding" not in headers
    )
    return (200, headers, body) if is_plain else None


@cache
def _plain_head(headers: int) -> re.Pattern[str]:
    """Returns the pattern of a head with this many headers that leaves nothing to interpretation.

    Its groups are the headers' names and values, in turn.
    """
    line = r"\r\n([\w.-]++): ([!-~][ -~]*+)(?<! )"
    return re.compile(r"HTTP/1\.1 200 OK" + line * headers, re.ASCII)


@lru_cache(maxsize=64)
def _lowered(names: tuple[str, ...]) -> list[str]:
    """This is cached because a reply mostly has the same header names as the one before."""
    return [name.lower() for name in names]


# Each event loop has an outbox of the requests that it will write in its next iteration.
_Outbox = list[tuple["Wire", bytes, tuple[bool, int]]]
_OUTBOXES: WeakKeyDictionary[asyncio.AbstractEventLoop, _Outbox] = WeakKeyDictionary()


class Wire(asyncio.Protocol):
    """One connection, which carries one request at a time."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._outbox = _OUTBOXES.setdefault(self._loop, [])
        # While a request awaits its reply, this holds its `is_head` and `max_bytes`.
        self._in_flight: tuple[bool, int] | None = None
        self._reading: _ReplyParser | None = None  # This is set from the reply's first byte on.
        self._answer: asyncio.Future[Answer]
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = self._seconds = 0.0
        self.transport: asyncio.Transport
        self._opens_tunnel = False
        self.is_open = True
        self.used_at = 0.0

    def ask(
        self,
        request: bytes,
        *,
        is_head: bool,
        max_bytes: int,
        seconds: float,
        opens_tunnel: bool = False,
    ) -> asyncio.Future[Answer]:
        """Queues a request, and returns the future of its reply.

        A caller that stops waiting for the reply must close the connection.
        """
        self._answer = self._loop.create_future()
        self._opens_tunnel = opens_tunnel
        self.used_at = now = self._loop.time()
        self._deadline = now + seconds
        # One timer serves many requests: if it fires before the deadline, it is set again.
        if self._timer is None or seconds < self._seconds:
            self._set_timer()
        self._seconds = seconds
        if not self._outbox:
            self._loop.call_soon(Wire._write_all, self._outbox)
        self._outbox.append((self, request, (is_head, max_bytes)))
        return self._answer

    @staticmethod
    def _write_all(outbox: "_Outbox") -> None:
        """Writes the requests that were queued in one iteration of the event loop.

        Writing them in a row costs less than writing each between the tasks' other work.
        """
        waiting = outbox[:]
        outbox[:] = []
        for wire, request, asked in waiting:
            wire._write(request, asked)

    def _write(self, request: bytes, asked: tuple[bool, int]) -> None:
        if self.is_open and not (self.transport.is_closing() or self._answer.done()):
            self._in_flight = asked
            if self._timer is None:  # An earlier request's timer has fired since `ask`.
                self._set_timer()
            self.transport.write(request)
        else:
            self._fail(connection_lost(UnansweredError))

    def close(self) -> None:
        self.is_open = False
        if self._timer:
            self._timer.cancel()
        self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        # Data that nobody asked for would be taken for the next request's reply.
        if self._in_flight is None:
            self.close()
            return
        if not self._reading and (answer := _plain_answer(data, *self._in_flight)):
            self._succeed(answer, keeps_alive=True)
            return
        reading = self._reading = self._reading or _ReplyParser(*self._in_flight)
        try:
            reading.feed(data)
        except StoreError as error:
            self._fail(error)
            return
        if reading.is_complete:
            self._succeed(reading.answer, keeps_alive=reading.keeps_alive)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._in_flight is None:
            self.close()
        elif (reading := self._reading) is None:
            self._fail(connection_lost(UnansweredError))
        elif reading.ends_with_connection and exc is None:
            self._succeed(reading.answer, keeps_alive=False)
        else:
            self._fail(malformed("the reply") if reading.status else connection_lost())

    def _succeed(self, answer: Answer, *, keeps_alive: bool) -> None:
        self._in_flight = self._reading = None
        # If the reply comes before all of the request has been sent, requests and replies are out
        # of step, and the connection cannot be reused.
        must_close = not keeps_alive or self.transport.get_write_buffer_size()
        if must_close and not self._opens_tunnel:
            self.close()
        if not self._answer.done():
            self._answer.set_result(answer)

    def _fail(self, error: StoreError) -> None:
        self._in_flight = self._reading = None
        self.close()
        if not self._answer.done():
            self._answer.set_exception(error)

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(self._deadline, self._check_time)

    def _check_time(self) -> None:
        self._timer = None
        if self._in_flight and self._loop.time() < self._deadline:
            self._set_timer()
        elif self._in_flight:
            self._fail(TransientError("Timeout", f"no answer within {self._seconds:g} s"))


class _ReplyParser:
    """Parses one reply. httptools calls the methods whose names start with `on_`."""

    __slots__ = (
        "_head", "_is_head", "_is_mending", "_max_bytes", "_parser", "_size",
        "body", "headers", "is_complete", "keeps_alive", "received", "status",
    )  # fmt: skip

    def __init__(self, is_head: bool, max_bytes: int) -> None:
        self._is_head = is_head
        self._max_bytes = max_bytes
        self.status = self.received = self._size = 0
        self.headers: dict[str, str] = {}
        self.body: list[bytes] = []
        self.is_complete = self.keeps_alive = False
        self._head = b""  # all the bytes that arrived before the status was known
        self._is_mending = False  # whether `_mend_head` waits for the rest of the head
        self._parser: httptools.HttpResponseParser | None
        self._start_parser()

    def _start_parser(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self._parser.set_dangerous_leniencies(
            lenient_headers=True,  # A stored value may hold any byte, and must be sent back.
            lenient_optional_cr_before_lf=True,
            lenient_spaces_after_chunk_size=True,
        )

    @property
    def answer(self) -> Answer:
        return self.status, self.headers, b"".join(self.body)

    @property
    def ends_with_connection(self) -> bool:
        """Whether the body has no length or chunks, so that closing the connection ends it."""
        is_framed = self.headers.get("transfer-encoding", "").lower().endswith("chunked")
        return bool(self.status) and not (is_framed or "content-length" in self.headers)

    def feed(self, data: bytes) -> None:
        """Parses more bytes. Raises TransientError if the reply is malformed or too large."""
        self.received += len(data)
        if not self.status:
            self._head += data
        if self._is_mending or not self._parse(data):
            self._mend_head()
        if self._size > self._max_bytes and isinstance(self._max_bytes, UpTo):
            self.body = [b"".join(self.body)[: self._max_bytes]]
            self._size = 0
            self.is_complete = True
            self.keeps_alive = False
        elif (
            self._size > self._max_bytes
            or self.received - self._size > _MAX_HEAD_BYTES + self._size
        ):
            limit = self._max_bytes if self._size > self._max_bytes else _MAX_HEAD_BYTES
            raise TransientError(
                "OversizedReply", f"the reply is over the limit of {limit:,} bytes"
            )
        if self.is_complete:
            # The parser refers back to this object, so dropping it breaks a cycle.
            self._parser = None

    def _parse(self, data: bytes) -> bool:
        """Feeds httptools. Returns False if it refuses the reply's head."""
        assert self._parser
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            if not self.status:
                return False
            if not self.is_complete:
                raise malformed("the reply") from None
            self.keeps_alive = False
        return True

    def _mend_head(self) -> None:
        """Parses a refused head again, with its Content-Length headers merged into one.

        httptools refuses a repeated Content-Length, which HTTP allows.
        """
        while (end := _END_OF_HEAD.search(self._head)) and self._head[9:10] == b"1":
            self._head = self._head[end.end() :]  # This skips an interim (1xx) reply.
        head = self._head[: end.end()] if end else self._head
        lines = _LENGTH.findall(head)
        if not lines and (end or b"content-length" not in head.lower()):
            raise _not_http()
        self._is_mending = not end
        if end:
            lengths = {each.strip() for line in lines for each in line.split(b",")}
            if len(lengths) > 1:
                raise malformed("the reply")
            first, _, rest = _LENGTH.sub(b"", head).partition(b"\n")
            mended = b"%s\ncontent-length: %s\r\n%s" % (first, lengths.pop(), rest)
            self.headers = {}
            self._start_parser()
            if not self._parse(mended + self._head[end.end() :]):
                raise _not_http()

    def on_message_begin(self) -> None:
        # A message that begins after a complete reply was not asked for, so the connection must not
        # be reused. For the reply itself, `on_headers_complete` decides.
        self.keeps_alive = False

    def on_header(self, raw_name: bytes, raw_value: bytes) -> None:
        if self.status:  # A header after the head is a trailer, which is ignored.
            return
        name = raw_name.decode().lower()
        value = raw_value.decode("utf-8", "surrogateescape")
        headers = self.headers
        value = value.strip(" \t")
        headers[name] = f"{headers[name]},{value}" if name in headers else value

    def on_headers_complete(self) -> None:
        assert self._parser
        if self.status:
            return
        if (status := self._parser.get_status_code()) < 200:
            self.headers = {}
        else:
            self.status = status
            self.is_complete = self._is_head or status in _WITHOUT_BODY
            self.keeps_alive = self._parser.should_keep_alive() or (
                # The parser does not know that there is no body to wait for.
                self.is_complete
                and self._parser.get_http_version() == "1.1"
                and "close" not in self.headers.get("connection", "").lower()
            )

    def on_body(self, part: bytes) -> None:
        if self.is_complete:
            self.keeps_alive = False
        else:
            self.body.append(part)
            self._size += len(part)

    def on_message_complete(self) -> None:
        self.is_complete = bool(self.status)


def _not_http() -> TransientError:
    return TransientError(
        "MalformedReply",
        "the reply is not valid HTTP; a custom key does that if it is not ASCII, or holds "
        "the = that Swift's S3 API makes of _ (use provider: s3 for such objects)",
    )
