"""Runs in Swift's own environment: serves ./swift.conf with the proxy on the given port.

The four servers share one process, which starts faster and leaves one thing to stop.
"""

import json
import logging
import math
import socket
import sys
from array import array
from pathlib import Path
from time import monotonic

import eventlet
import eventlet.wsgi
from paste.deploy import loadapp as load_storage_app
from swift.common import utils

FOLDER = Path.cwd()
CONFIG = FOLDER / "swift.conf"
DEVICE = "disk"

# These come first, since Swift's other modules read /etc/swift as they are imported.
utils.set_swift_dir(str(FOLDER))
eventlet.hubs.use_hub(utils.get_hub())
utils.monkey_patch()
# Swift has no setting that turns syslog off.
utils.logs.ThreadSafeSysLogHandler = lambda *args, **kwargs: logging.StreamHandler()

from swift.common import constraints, http_protocol, ring, wsgi  # noqa: E402


class Memcache:
    """Stands in for memcached, without which each request looks up its account and container."""

    def __init__(self):
        self._entries = {}

    def get(self, key, raise_on_error=False):
        value, deadline = self._entries.get(key, (None, -math.inf))
        return json.loads(value) if monotonic() < deadline else None

    def set(self, key, value, time=0, raise_on_error=False):
        self._entries[key] = json.dumps(value), monotonic() + (time or math.inf)

    def delete(self, key):
        self._entries.pop(key, None)


def with_memcache(app):
    memcache = Memcache()

    def app_with_memcache(environ, start_response):
        environ["swift.cache"] = memcache
        return app(environ, start_response)

    return app_with_memcache


def listen(port):
    listener = eventlet.listen(("127.0.0.1", port), backlog=1024, reuse_port=False)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def serve(listener, app):
    """Speaks HTTP with the options of Swift's own servers."""
    eventlet.wsgi.server(
        listener,
        app,
        utils.NullLogger(),
        protocol=http_protocol.SwiftHttpProtocol,
        capitalize_response_headers=False,
        url_length_limit=constraints.MAX_REQUEST_LINE,
    )


def write_ring(kind, listener):
    """One replica of two partitions, both on the one device."""
    ip, port = listener.getsockname()
    device = {"id": 0, "region": 1, "zone": 1, "ip": ip, "port": port, "device": DEVICE}
    ring.RingData([array("H", [0, 0])], [device], part_shift=31).save(f"{kind}.ring.gz")


def main(proxy_port):
    (FOLDER / DEVICE).mkdir()
    for kind in ("account", "container", "object"):
        listener = listen(0)
        write_ring(kind, listener)
        eventlet.spawn(serve, listener, load_storage_app(f"config:{CONFIG}", name=kind))
    proxy = with_memcache(wsgi.loadapp(str(CONFIG)))
    serve(listen(proxy_port), proxy)


if __name__ == "__main__":
    main(int(sys.argv[1]))
