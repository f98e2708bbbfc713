"""What a careful user would write on Huawei's SDK. Run as: PORT BUCKET THREADS WANTED

Keep-alive, threads, the listing fetched ahead, no write without drift, and a second read.
"""

import os
import socket
import sys
import threading
from queue import Queue

from obs import ObsClient, SetObjectMetadataHeader

port, bucket, threads, wanted = sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4]

# Given an IP address the SDK speaks S3's dialect, so it gets a name that leads to loopback.
resolve = socket.getaddrinfo
socket.getaddrinfo = lambda _, *more, **options: resolve("127.0.0.1", *more, **options)
client = ObsClient(
    os.environ["OBS_ACCESS_KEY_ID"],
    os.environ["OBS_SECRET_ACCESS_KEY"],
    server=f"http://obs.test:{port}",
    signature="obs",
    is_signature_negotiation=False,
    long_conn_mode=True,
)
NOT_CUSTOM = {"cache-control", "request-id", "id-2", "date", "etag", "last-modified", "server"}
NOT_CUSTOM |= {"accept-ranges", "content-length", "content-type"}


def read(key):
    reply = client.getObjectMetadata(bucket, key)
    assert reply.status == 200
    return dict(reply.header)


def fix(key):
    before = read(key)
    if before.get("cache-control") != wanted:
        custom = {name: value for name, value in before.items() if name not in NOT_CUSTOM}
        change = SetObjectMetadataHeader(removeUnset=False, cacheControl=wanted)
        assert client.setObjectMetadata(bucket, key, custom, change).status == 200
        after = read(key)
        assert (after["cache-control"], after["etag"]) == (wanted, before["etag"])


def work():
    while key := keys.get():
        fix(key)


keys = Queue(2000)
workers = [threading.Thread(target=work) for _ in range(threads)]
for worker in workers:
    worker.start()
marker = None
while True:
    page = client.listObjects(bucket, marker=marker).body
    for entry in page.contents:
        keys.put(entry.key)
    if not page.is_truncated:
        break
    marker = page.next_marker
for _ in workers:
    keys.put(None)
for worker in workers:
    worker.join()
