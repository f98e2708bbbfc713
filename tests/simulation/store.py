"""One bucket, as OBS or as S3, and a queue for each policy, reached with no socket."""

import asyncio
import json
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from types import SimpleNamespace
from typing import NamedTuple

from objmeta.sandbox.obs import ObsEmulator
from objmeta.stores.http.guard import EndpointRules
from tests.simulation.clock import EPOCH, PROCESS, now
from tests.simulation.s3 import S3Front

VISIBILITY, MOST_RECEIPTS = 30, 5


class Request(NamedTuple):
    at: float
    policy: str
    call: str  # LIST, HEAD, GET tagging, PUT metadata, PUT tagging, and so on
    key: str | None


def _request_of(method, target, headers):
    path, _, query = target.partition("?")
    key = path.removeprefix("/bucket").removeprefix("/") or None
    policy = re.match(r"OBS ([^:]+)|AWS4\S+ Credential=([^/]+)", headers["authorization"])
    part = "metadata" if "x-amz-copy-source" in headers else query.partition("&")[0].rstrip("=")
    return Request(
        now(), policy[1] or policy[2], f"{method} {part}".strip() if key else "LIST", key
    )


@dataclass(eq=False)
class Message:
    keys: list
    visible_at: float = 0
    receipts: int = 0


class Store:
    """It stands in for `Transport`, and knows a policy by its access key."""

    trusted_ca, rules = None, EndpointRules()

    def __init__(self, world):
        self._world = world
        self.emulator = ObsEmulator()
        self.emulator.now = lambda: datetime.fromtimestamp(EPOCH + now(), UTC)
        self.bucket = self.emulator.create_bucket("bucket")
        twins = self.emulator.create_bucket("twins")
        self._s3 = S3Front(self.bucket, twins, lambda: self.emulator.page_size)
        self.requests = []
        # Each is given a request. It may answer with a status, "lost reply", or one of the ways
        # in which a change of the headers can go wrong: "drop", "half done" and "no effect".
        self.faults = []
        self.failed_at = -math.inf
        self.queues, self.dead_letters = defaultdict(list), defaultdict(list)

    def channel(self, origin, tls, *own_headers):
        return SimpleNamespace(host=origin.host)

    def fields(self, key):
        if not (stored := self.bucket.get(key)):
            return None
        names = {"cache-control": "cacheControl", "content-language": "contentLanguage"}
        names["content-type"] = "contentType"
        # A store shows this type for an object that has none, and an edit sends it back.
        headers = {n: v for n, v in stored.headers.items() if v != "binary/octet-stream"}
        return (
            {names.get(name, name): value for name, value in headers.items()}
            | {f"metadata.{name}": value for name, value in stored.metadata.items()}
            | {f"tags.{name}": value for name, value in stored.tags.items()}
        )

    def sent(self, call, since=0):
        return [each for each in self.requests if each.call.startswith(call) and each.at >= since]

    async def send(self, channel, method, target, headers, body, *_):
        await self._world.wire()
        if self._world.cdn.is_for(target):
            reply, is_write = self._world.cdn.answer(method, target, body), False
        elif method == "POST":
            answer = await self._serve_queue(headers["x-amz-target"], json.loads(body))
            reply, is_write = (200, {}, json.dumps(answer).encode()), False
        else:
            reply = self._serve(channel.host, method, target, headers, body)
            is_write = method in ("PUT", "DELETE")
        await self._world.wire(after_write=is_write)
        return reply

    def _serve(self, host, method, target, headers, body):
        request = _request_of(method, target, headers)
        key, oracle = request.key, self._world.oracle
        self.requests.append(request)
        fault = next(filter(None, (each(request) for each in self.faults)), None)
        if fault:
            self.failed_at = now()
        if method in ("PUT", "DELETE"):
            oracle.sent_a_write(request.policy)
        if isinstance(fault, int):
            oracle.refused(request, fault)
            return fault, {}, b""
        stored = key and self._s3.bucket_of(key).get(key)
        old = stored and (dict(stored.headers), dict(stored.metadata))
        before = key and self.fields(key)
        if before is not None and key and method == "PUT":
            self._world.cdn.before_write(key)
        status, shown, content = self._answer(host, method, target, headers, body)
        intended = key and self.fields(key)
        if stored and status < 300 and fault:
            self._spoil(key, stored, fault, *old)
        if key and before is not None and method == "HEAD":
            oracle.read(request, PROCESS.get())
        elif key and before is not None and method != "GET" and status < 300:
            oracle.written(request, PROCESS.get(), before, intended)
        if fault in ("lost reply", "half done"):
            oracle.disturbed()
            return 500, {}, b""
        return status, shown, content

    def _answer(self, host, method, target, headers, body):
        if not headers["authorization"].startswith("OBS "):
            return self._s3.answer(method, target, headers, body)
        response = self.emulator.answer(method, host, target, headers, body)
        shown = {name.lower(): value for name, value in response.headers.items()}
        return response.status, shown, b"" if method == "HEAD" else response.body or b""

    def _spoil(self, key, stored, fault, headers, metadata):
        if fault in ("half done", "no effect"):
            stored.headers, stored.metadata = headers, metadata
        if fault in ("half done", "drop"):
            stored.metadata = {}
        if fault == "no effect" and self.bucket.versioned:
            self.bucket.put(key, stored.body, headers, metadata, stored.tags)

    async def _serve_queue(self, action, arguments):
        policy = arguments["QueueUrl"].rpartition("/")[2]
        queue = self.queues[policy]
        if action.endswith("DeleteMessageBatch"):
            receipts = {entry["ReceiptHandle"] for entry in arguments["Entries"]}
            queue[:] = [each for each in queue if f"{id(each)}/{each.receipts}" not in receipts]
            return {}
        for _ in range(arguments["WaitTimeSeconds"] // 2):
            for spent in [m for m in queue if m.receipts == MOST_RECEIPTS and m.visible_at < now()]:
                queue.remove(spent)
                self.dead_letters[policy].append(spent)
            if found := [message for message in queue if message.visible_at <= now()][:10]:
                break
            await asyncio.sleep(2)
        for message in found:
            message.visible_at, message.receipts = now() + VISIBILITY, message.receipts + 1
            self._world.oracle.announced(policy, message.keys, until_restart=True)
        return {
            "Messages": [
                {"ReceiptHandle": f"{id(m)}/{m.receipts}", "Body": json.dumps({"keys": m.keys})}
                for m in found
            ]
        }
