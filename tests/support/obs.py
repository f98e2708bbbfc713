"""An emulator with one bucket, and what tests keep asking of it."""

import asyncio
import threading
from dataclasses import dataclass

from objmeta.sandbox.obs import ACCESS_KEY, SECRET_KEY, EmulatedBucket, ObsEmulator
from tests.support.manifests import policy

OBS_ENV = {"OBS_ACCESS_KEY_ID": ACCESS_KEY, "OBS_SECRET_ACCESS_KEY": SECRET_KEY}


@dataclass
class Obs:
    emulator: ObsEmulator
    bucket: EmulatedBucket
    endpoint: str
    env = OBS_ENV

    def policy(self, *rules, bucket=None, **more):
        """Sets Cache-Control: max-age=60 unless given rules. Its Secret is named `keys`."""
        where = {"name": self.bucket.name, "endpoint": self.endpoint, "secretRef": {"name": "keys"}}
        return policy(where | (bucket or {}), *rules, **more)

    def fill(self, count, prefix="k", **fields):
        keys = [f"{prefix}{number:06}" for number in range(count)]
        for key in keys:
            self.bucket.put(key, key.encode(), **fields)
        return keys

    def deny(self, *actions):
        self.emulator.accounts[ACCESS_KEY].denied = frozenset(actions)

    def sent(self, method):
        return [seen for seen in self.emulator.requests.copy() if seen.method == method]

    def cache_controls(self):
        """The distinct values over the bucket."""
        return {self.bucket.get(key).headers.get("cache-control") for key in self.bucket.index[:]}

    def snapshot(self):
        objects = {key: self.bucket.get(key) for key in self.bucket.index[:]}
        return {
            key: (
                o.body,
                dict(o.headers),
                dict(o.metadata),
                dict(o.tags),
                o.storage_class,
                o.expiry,
            )
            for key, o in objects.items()
        }

    def hold(self, is_held):
        """Keeps the requests for which `is_held` is true waiting, until the hold is released."""
        hold = Hold()

        async def intercept(request, proceed):
            if not hold.released.is_set() and is_held(request):
                hold.reached.set()
                while not hold.released.is_set():  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                if request.transport is None:  # Its sender gave up, or was killed.
                    raise ConnectionError
            return await proceed()

        self.emulator.intercept = intercept
        return hold


class Hold:
    def __init__(self):
        self.reached = threading.Event()
        self.released = threading.Event()
