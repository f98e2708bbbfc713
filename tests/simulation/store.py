"""The OBS emulator and a queue for each policy, reached with no socket."""

import asyncio
import json
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from types import SimpleNamespace
from typing import NamedTuple

from objmeta.sandbox.obs import ObsEmulator
from objmeta.stores.http.guard import EndpointRules
from tests.simulation.clock import EPOCH, PROCESS, now

VISIBILITY, MOST_RECEIPTS = 30, 5


class Request(NamedTuple):
    at: float
    policy: str
    call: str  # LIST, HEAD, GET tagging, PUT metadata, PUT tagging, and so on
    key: str | None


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
        self.requests = []
        # Each is given a request. It may answer with a status, "lost reply" or "drop".
        self.faults = []
        self.queues, self.dead_letters = defaultdict(list), defaultdict(list)

    def channel(self, origin, tls, *own_headers):
        return SimpleNamespace(host=origin.host)

    def fields(self, key):
        if not (stored := self.bucket.get(key)):
            return None
        names = {"cache-control": "cacheControl", "content-language": "contentLanguage"}
        return (
            {names.get(name, name): value for name, value in stored.headers.items()}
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
        path, _, query = target.partition("?")
        key = path.removeprefix("/bucket/") or None
        policy = headers["authorization"].removeprefix("OBS ").partition(":")[0]
        request = Request(now(), policy, f"{method} {query}".strip() if key else "LIST", key)
        self.requests.append(request)
        fault = next(filter(None, (each(request) for each in self.faults)), None)
        if isinstance(fault, int):
            self._world.oracle.refused(request, fault)
            return fault, {}, b""
        before = key and self.fields(key)
        if before and method == "PUT":
            self._world.cdn.before_write(key)
        response = self.emulator.answer(method, host, target, headers, body)
        if fault == "drop" and before:
            self.bucket.get(key).metadata.clear()
        if before and method == "HEAD":
            self._world.oracle.read(request, PROCESS.get())
        elif before and method != "GET" and response.status < 300:
            self._world.oracle.written(request, PROCESS.get(), before)
        if fault == "lost reply":
            return 500, {}, b""
        shown = {name.lower(): value for name, value in response.headers.items()}
        return response.status, shown, b"" if method == "HEAD" else response.body or b""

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
