"""Months of restarts, outages, edits and uploads, on a clock that leaps."""

import asyncio
import contextvars
import copy
import random
import time

import pytest

from objmeta.controller import reconciler
from objmeta.controller.credentials import secrets
from objmeta.controller.metrics import Metrics
from objmeta.controller.reconciler import passes
from objmeta.controller.resource import REQUEST_ANNOTATION, Resource
from objmeta.controller.scheduler import Scheduler
from objmeta.controller.services import Services
from objmeta.engine.connection import Runtime
from objmeta.engine.memory import cache
from tests.simulation.clock import EPOCH, LeapingLoop
from tests.support.manifests import condition, policy
from tests.support.simulation import Api, Store

HOUR, DAY = 3600, 86400
INTERVAL, FULL_SCAN, MAX_CHANGES, DAYS = 6 * HOUR, 5 * DAY, 25, 90
BUCKET = {"name": "bucket", "endpoint": "http://127.0.0.1:1", "secretRef": {"name": "keys"}}
POLICY = contextvars.ContextVar("policy")


class World:
    """`high` outranks `low` on the Cache-Control of the keys under a/, although it is newer."""

    def __init__(self, seed):
        self.dice = random.Random(seed)
        self.api, self.store = Api(), Store().through(POLICY.get)
        self.requested_at = {"high": [], "low": []}
        self.corrections = {"high": 0, "low": 0}  # of the operators that have ended
        self.restarts = 0
        common = {"interval": "6h", "fullScanInterval": "5d", "namespace": "team"}
        common["limits"] = {"maxChanges": MAX_CHANGES, "concurrency": 4}
        high = {"match": {"include": ["a/**"]}, "set": {"cacheControl": "high"}}
        low = {"set": {"cacheControl": "low", "contentLanguage": "l0"}}
        for age, (name, rule, priority) in enumerate([("low", low, 0), ("high", high, 1)]):
            manifest = self.api.policies[name] = policy(
                BUCKET, rule, name=name, priority=priority, **copy.deepcopy(common)
            )
            manifest["metadata"] |= {"uid": name, "generation": 1, "creationTimestamp": str(age)}
        for _ in range(160):
            self.upload()

    def start(self):
        self.metrics = Metrics()
        self.metrics.drop = lambda *policy: None  # They are read after the operator's end.
        self.scheduler = Scheduler(Services(self.api, Runtime(self.store), self.metrics, None))
        self.scheduler.start(map(Resource.of, copy.deepcopy(list(self.api.policies.values()))))

    def metric(self, name, policy, **labels):
        labels |= {"namespace": "team", "policy": policy}
        return self.metrics.registry.get_sample_value(name, labels)

    async def restart(self):
        await self.scheduler.stop(is_leading=False)  # It saves nothing more.
        for name in self.corrections:
            self.corrections[name] += self.metric("objmeta_corrections_total", name) or 0
        assert not self.scheduler.has_crashed
        self.restarts += 1
        self.start()

    def upload(self):
        key = f"{self.dice.choice('ab')}/{self.dice.randrange(100)}"
        self.store.objects[key] = {"etag": str(self.dice.random())}

    def edit(self, name, change):
        manifest = self.api.policies[name]
        change(manifest)
        self.scheduler.observe(Resource.of(copy.deepcopy(manifest)))

    def edit_spec(self, name, change):
        self.api.policies[name]["metadata"]["generation"] += 1
        self.edit(name, lambda manifest: change(manifest["spec"]))

    async def mishap(self):
        dice, name = self.dice, self.dice.choice(["high", "low"])
        match dice.randrange(12):
            case 0 | 1 | 2:
                await self.restart()
            case 3:  # An outage that only one policy sees, with a restart in it.
                self.store.is_down = name.__eq__
                await self.restart()
                await asyncio.sleep(dice.uniform(4, 8 * HOUR))
                self.store.is_down = lambda _: False
            case 4:
                kept, self.api.secret = self.api.secret, None
                await asyncio.sleep(dice.uniform(1, 0.9 * HOUR))
                kept["metadata"]["resourceVersion"] = str(dice.random())
                self.api.secret = kept
            case 5:
                self.edit_spec(
                    name, lambda spec: spec["limits"].update(concurrency=dice.randint(2, 6))
                )
            case 6:
                language = f"l{dice.randrange(3)}"
                self.edit_spec(
                    "low", lambda s: s["rules"][0]["set"].update(contentLanguage=language)
                )
            case 7:
                self.requested_at[name].append(asyncio.get_running_loop().time())
                annotations = {REQUEST_ANNOTATION: str(dice.random())}
                self.edit(
                    name, lambda manifest: manifest["metadata"].update(annotations=annotations)
                )
            case 8:
                self.store.denied = {dice.choice(sorted(self.store.objects))}
                self.store.objects[min(self.store.denied)] = {"etag": str(dice.random())}
            case 9:
                del self.store.objects[dice.choice(sorted(self.store.objects))]
            case _:
                for _ in range(dice.choice([1, 3, 60])):
                    self.upload()

    async def live(self):
        loop = asyncio.get_running_loop()
        self.start()
        await asyncio.sleep(60)
        while loop.time() < DAYS * DAY:
            await self.mishap()
            # Often so soon that the next one falls into a pass.
            await asyncio.sleep(self.dice.expovariate(1 / self.dice.choice([15, DAY])))
        self.store.denied = set()
        await asyncio.sleep(3 * DAY)
        for _ in range(int(FULL_SCAN / INTERVAL) + 1):  # A restart before every pass.
            await self.restart()
            await asyncio.sleep(INTERVAL)
        assert not self.scheduler.has_crashed


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_three_months(seed, monkeypatch):
    loop, run = LeapingLoop(), reconciler.Reconciler.run

    async def run_by_name(self):
        POLICY.set(self.resource.name)
        await run(self)

    monkeypatch.setattr(reconciler.Reconciler, "run", run_by_name)
    monkeypatch.setattr(time, "time", lambda: EPOCH + loop.time())
    monkeypatch.setattr(time, "monotonic", loop.time)
    # To scale: a bucket of a hundred is a large one, and the Secret is looked at less often.
    monkeypatch.setattr(cache, "MIN_ROTATION", 3)
    monkeypatch.setattr(secrets, "POLL_EVERY", 1800)
    monkeypatch.setattr(passes, "CHECKPOINT_EVERY", 10)
    # The operator's own jitter too, so that a seed tells the same story each time.
    luck = random.Random(seed)
    monkeypatch.setattr(random, "uniform", luck.uniform)
    monkeypatch.setattr("secrets.token_hex", lambda size: luck.randbytes(size).hex())
    world = World(seed)
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.run(world.live())
        check(world, loop.time())


def check(world, now):
    store = world.store
    assert world.restarts > 50
    assert len(store.writes) > 1000
    for name, manifest in world.api.policies.items():
        moments = [write.at for write in store.writes if write.policy == name]
        for first, last in zip(moments, moments[MAX_CHANGES:], strict=False):
            # A request waits for the pass under way, which takes minutes.
            was_asked = any(first - HOUR < at < last for at in world.requested_at[name])
            assert last - first >= INTERVAL or was_asked

        counted = world.corrections[name] + world.metric("objmeta_corrections_total", name)
        partial = sum(w.policy == name == "low" and w.key[0] == "a" for w in store.writes)
        assert counted == len(moments) - partial

        keys = [key for key in store.objects if name == "low" or key[0] == "a"]
        skipped = sum(key[0] == "a" for key in keys) if name == "low" else 0
        objects = manifest["status"]["objects"]
        assert condition(manifest, "Ready")["status"] == "True"
        assert (objects["inSync"], objects["skipped"]) == (len(keys) - skipped, skipped)
        assert objects["selected"] == len(keys)
        assert world.metric("objmeta_objects", name, outcome="inSync") == objects["inSync"]
        assert all(now - store.read_at[name, key] <= FULL_SCAN for key in keys)

    assert not [
        w for w in store.writes if w.key[0] == "a" and ("cache-control", "low") in w.changed
    ]
    language = world.api.policies["low"]["spec"]["rules"][0]["set"]["contentLanguage"]
    for key, headers in store.objects.items():
        expected = ("high" if key[0] == "a" else "low", language)
        assert (headers["cache-control"], headers["content-language"]) == expected
