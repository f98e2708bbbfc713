"""A cache whose copies never expire, and whose readers fetch each object again at once."""

import json
from collections import Counter

from tests.simulation.clock import now

HOST = "127.0.0.1:1"


def cdn_spec(site, provider="http", **more):
    api = {"id": "zone", "endpoint": f"http://{HOST}", "secretRef": {"name": "cdn"}}
    url = f"http://{HOST}/edge/{site}/"
    return {
        "cdn": [{"provider": provider, "url": url, **(api if provider != "http" else {}), **more}]
    }


class Cdn:
    def __init__(self, world):
        self._world = world
        self._old = {}  # by site and key: the headers of a copy that the store has moved on from
        self.sites, self.fault = set(), None  # a status, "lost reply" or "ignore"
        self.paths, self.requests = Counter(), []

    def is_for(self, target):
        return target.startswith(("/edge/", "/client/v4/"))

    def before_write(self, key):
        for site in self.sites:
            self._old.setdefault((site, key), dict(self._world.store.bucket.get(key).headers))

    def forget(self, key):
        """Whoever else changes an object purges it too."""
        for site in self.sites:
            self._old.pop((site, key), None)
            self._world.oracle.purged(site, key)

    def headers(self, site, key):
        stored = self._old.get((site, key), self._world.store.bucket.get(key).headers)
        return {"content-type": "binary/octet-stream"} | stored

    def answer(self, method, target, body):
        self.requests.append((now(), method, target))
        if isinstance(self.fault, int):
            return self.fault, {}, b""
        if method == "HEAD":
            site, key = _split(target)
            return (200, self.headers(site, key), b"") if key in self._keys() else (404, {}, b"")
        asked = json.loads(body) if body else {"files": [target]}
        for kind, urls in asked.items():
            for site, name in map(_split, urls):
                self.paths[kind] += 1
                if self.fault != "ignore":
                    covers = name.__eq__ if kind == "files" else lambda k, n=name: k.startswith(n)
                    self._purge(site, covers)
        return (500, {}, b"") if self.fault == "lost reply" else (200, {}, b'{"success": true}')

    def _keys(self):
        return self._world.store.bucket.index

    def _purge(self, site, covers):
        for key in filter(covers, self._keys()):
            self._old.pop((site, key), None)
            self._world.oracle.purged(site, key)


def _split(url):
    site, _, key = url.partition("/edge/")[2].partition("/")
    return site, key
