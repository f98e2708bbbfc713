"""An API server and a store in memory, on which months pass in seconds."""

import asyncio
import copy
from collections import Counter
from types import SimpleNamespace
from typing import NamedTuple
from urllib.parse import parse_qsl

from objmeta.controller.kube import KubeError
from objmeta.stores.errors import UnreachableError
from objmeta.stores.http.guard import EndpointRules
from tests.support.manifests import secret
from tests.support.obs import OBS_ENV


class Api:
    def __init__(self):
        self.policies = {}
        self.secret = secret(OBS_ENV)

    async def find(self, path):
        await asyncio.sleep(0.01)
        found = self.secret if "/secrets/" in path else self.policies.get(path.rpartition("/")[2])
        return copy.deepcopy(found)

    async def get(self, path):
        if not (found := await self.find(path)):
            raise KubeError(404, "not found")
        return found

    async def patch(self, path, operations):
        await asyncio.sleep(0.01)
        self.policies[path.split("/")[-2]]["status"] = operations[1]["value"]

    async def create(self, path, body):
        pass


class Write(NamedTuple):
    at: float
    policy: str
    key: str
    changed: frozenset


class Store:
    """OBS, in as few words as possible. It knows a policy by the name of its task."""

    trusted_ca, rules = None, EndpointRules()

    def __init__(self):
        self.objects = {}  # by key, its headers
        self.writes, self.read_at, self.requests = [], {}, Counter()
        self.is_down = lambda policy: False
        self.denied = set()

    def through(self, policy_of):
        self._policy_of = policy_of
        return self

    def channel(self, origin, tls):
        return SimpleNamespace(host=origin.host)

    async def send(self, channel, method, target, headers, *more):
        policy, now = self._policy_of(), asyncio.get_running_loop().time()
        await asyncio.sleep(0.5)
        self.requests[policy] += 1
        if self.is_down(policy):
            raise UnreachableError("Unreachable", "an outage")
        path, _, query = target.partition("?")
        if not (key := path.removeprefix("/bucket/")):
            return _reply(200, body=self._listing(dict(parse_qsl(query))))
        if key not in self.objects:
            return _reply(404, {"x-obs-error-code": "NoSuchKey"})
        stored = self.objects[key]
        if method == "HEAD":
            self.read_at[policy, key] = now
            return _reply(200, stored)
        if key in self.denied:
            return _reply(403)
        sent = {n: v for n, v in headers.items() if n.startswith(("cache-", "content-lang"))}
        self.writes.append(Write(now, policy, key, frozenset(sent.items() - stored.items())))
        stored.update(sent)
        return _reply(200)

    def _listing(self, query):
        keys = [key for key in sorted(self.objects) if key > query.get("marker", "")]
        items = "".join(
            f"<Contents><Key>{key}</Key><Size>0</Size><ETag>{self.objects[key]['etag']}</ETag>"
            "</Contents>"
            for key in keys[:50]
        )
        more = f"<IsTruncated>{len(keys) > 50}</IsTruncated>"
        return f"<ListBucketResult>{more}{items}</ListBucketResult>".encode()


def _reply(status, headers=(), body=b""):
    return status, dict(headers), body
