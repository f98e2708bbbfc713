"""Just enough of OBS to be far quicker than its clients. It checks no signatures.

A bucket is made up from its name, `NAME-OBJECTS-N`: every Nth object has the wrong
Cache-Control until it is written, and none does if N is 0. Run as: PORT LATENCY_SECONDS
"""

import asyncio
import json
import sys
import time
from collections import Counter, defaultdict
from urllib.parse import parse_qs

import uvloop

WANTED = "public, max-age=300"
COMMON = (
    b"Server: OBS\r\nx-obs-request-id: 8DF400000163D3E4BB5905C41B6E65B6\r\n"
    b"x-obs-id-2: 32AAAQAAEAABAAAQAAEAABAAAQAAEAABCSD3nAiTaBoeyt9oHp9vTYtXnLDmwV6D\r\n"
    b"Date: Mon, 21 Dec 2026 00:00:00 GMT\r\n"
)
HEAD = (
    b"HTTP/1.1 200 OK\r\n" + COMMON + b"Accept-Ranges: bytes\r\nContent-Length: 4572\r\n"
    b'ETag: "%032x"\r\nLast-Modified: Wed, 01 Jul 2026 01:19:21 GMT\r\n'
    b"Content-Type: text/css\r\nCache-Control: %s\r\nx-obs-meta-build: 1234\r\n\r\n"
)
ENTRY = (
    b"<Contents><Key>site/assets/%09d.css</Key><LastModified>2026-07-01T01:19:21.000Z"
    b'</LastModified><ETag>"%032x"</ETag><Size>4572</Size><Owner><ID>b4bf1b36d9ca43d984fbcb9491b6'
    b"</ID></Owner><StorageClass>STANDARD</StorageClass></Contents>"
)
LISTING = (
    b'<?xml version="1.0" encoding="UTF-8"?><ListBucketResult xmlns="http://obs.example.com/doc/'
    b'2015-06-30/"><Name>b</Name><MaxKeys>1000</MaxKeys><IsTruncated>%s</IsTruncated>'
    b"<NextMarker>site/assets/%09d.css</NextMarker>%s%s</ListBucketResult>"
)

requests = Counter()
written = defaultdict(set)
verified = {}  # when an object past the end of its listing was first read after its write


def ok(body=b""):
    return b"HTTP/1.1 200 OK\r\n%sContent-Length: %d\r\n\r\n%s" % (COMMON, len(body), body)


def list_page(objects, query):
    given = parse_qs(query.decode())
    start = int(given["marker"][0][-13:-4]) + 1 if "marker" in given else 0
    end = min(start + int(given.get("max-keys", [1000])[0]), objects)
    encoding = b"<EncodingType>url</EncodingType>" if "encoding-type" in given else b""
    entries = b"".join([ENTRY % (number, number) for number in range(start, end)])
    return ok(LISTING % (b"true" if end < objects else b"false", end - 1, encoding, entries))


def answer(head):
    method, target, _ = head.split(b" ", 2)
    if target == b"/_stats":
        fixed = {bucket.decode(): len(numbers) for bucket, numbers in written.items()}
        stats = {"requests": requests, "fixed": fixed, "cpu": time.process_time()}
        stats["verified"] = verified
        return ok(json.dumps(stats).encode())
    requests[method.decode()] += 1
    path, _, query = target.partition(b"?")
    host = head.partition(b"\r\nHost: ")[2]
    bucket, _, key = (
        path[1:].partition(b"/") if host[:1].isdigit() else (host.partition(b".")[0], b"", path[1:])
    )
    _, objects, every = bucket.rsplit(b"-", 2)
    if not key:
        return list_page(int(objects), query)
    number = int(key[-13:-4])
    if method == b"PUT":
        if WANTED.encode() in head and b"x-obs-meta-build: 1234" in head:
            written[bucket].add(number)
        return ok()
    if number >= int(objects) and number in written[bucket]:
        verified.setdefault(number, time.monotonic())
    is_wrong = every != b"0" and number % int(every) == 0 and number not in written[bucket]
    return HEAD % (number, b"no-cache" if is_wrong else WANTED.encode())


class Connection(asyncio.Protocol):
    def __init__(self, latency):
        self._latency = latency
        self._received = b""

    def connection_made(self, transport):
        self._transport = transport

    def data_received(self, data):
        *heads, self._received = (self._received + data).split(b"\r\n\r\n")
        for head in heads:  # No request here has a body.
            asyncio.get_running_loop().call_later(self._latency, self._send, answer(head))

    def _send(self, reply):
        if not self._transport.is_closing():
            self._transport.write(reply)


async def serve(port, latency):
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: Connection(latency), "127.0.0.1", port, backlog=2048)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1]), float(sys.argv[2])))
