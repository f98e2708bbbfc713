"""The real controller and engine, among a cluster and a store that a test can do anything to."""

import asyncio
import copy
import functools
import inspect
import itertools
import json
import logging
import random
import secrets
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from objmeta.controller.jobs import JobSettings
from objmeta.controller.metrics import Metrics
from objmeta.controller.notifications.registry import NotificationRegistry
from objmeta.controller.notifications.webhook import WebhookHandler
from objmeta.controller.resource import REQUEST_ANNOTATION, Resource
from objmeta.controller.scheduler import Scheduler
from objmeta.controller.services import Services
from objmeta.engine.connection import Runtime
from objmeta.sandbox.obs import Account
from objmeta.stores import registry
from tests.simulation.cdn import Cdn
from tests.simulation.clock import EPOCH, PROCESS, LeapingLoop, Process, in_the_world, now
from tests.simulation.cluster import GRACE, Api
from tests.simulation.oracle import Oracle, sites_of
from tests.simulation.store import Message, Store
from tests.support.manifests import condition, policy, secret

ENDPOINT, TOKEN = "http://127.0.0.1:1", "a-token-of-some-length"
WEBHOOK = {"notifications": {"webhook": {"secretRef": {"name": "hook"}}}}
QUEUE = {"notifications": {"sqs": {}}}


def simulate(story, seed=0, scale=None, is_s3=False):
    """Runs `story(world)`, and fails if the oracle objects. `scale` replaces constants, by name."""
    loop, names = LeapingLoop(), random.Random(seed)
    logger, shared_dice = logging.getLogger("objmeta"), random.getstate()
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        patch.setattr(time, "time", lambda: EPOCH + loop.time())
        patch.setattr(time, "monotonic", loop.time)
        patch.setattr(secrets, "token_hex", lambda size: names.randbytes(size).hex())
        if not is_s3:
            # Only a policy for S3 may have a queue. Here it too talks to the OBS emulator.
            patch.setitem(registry._DRIVERS, "s3", registry._DRIVERS["obs"])
        for name, value in (scale or {}).items():
            patch.setattr(name, value)
        world = World(seed, Path(folder), is_s3)
        patch.setattr(logger, "handlers", [_Log(world)])
        patch.setattr(logger, "propagate", False)
        loop.set_exception_handler(lambda _, context: world.crashed(context))
        level = logger.level
        logger.setLevel(logging.INFO)
        random.seed(seed)
        try:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                runner.run(world.live(story))
        finally:
            logger.setLevel(level)
            random.setstate(shared_dice)
    return world


def story(test):
    """Makes a test of `async def test(world, ...)`, with the operator running."""

    @functools.wraps(test, updated=())
    def run(**arguments):
        async def live(world):
            world.start()
            await test(world, **arguments)

        simulate(live)

    run.__signature__ = inspect.Signature(list(inspect.signature(test).parameters.values())[1:])
    del run.__wrapped__
    return run


class _Log(logging.Handler):
    def __init__(self, world):
        super().__init__()
        self._world = world

    def emit(self, record):
        if (process := PROCESS.get()) and not process.is_dead:
            self._world.log.append(text := record.getMessage())
            self._world.own_log += [] if process.is_pod else [text]
            self._world.oracle.told(text, by_pod=process.is_pod)
            if record.exc_info:
                self._world.crashed({"message": text, "exception": record.exc_info[1]})


class World:
    def __init__(self, seed, folder, is_s3):
        self.is_s3 = is_s3
        self.dice, self.folder = random.Random(seed), folder
        self.jitter = random.Random(seed)  # apart, so that one more request tells the same story
        self.api, self.store = Api(self), Store(self)
        self.oracle, self.cdn = Oracle(self), Cdn(self)
        self.api.secrets["cdn"] = secret({"cdnToken": TOKEN}, "cdn")
        self.api.secrets["hook"] = secret({"token": TOKEN}, "hook")
        self.log, self.own_log, self.operator = [], [], None
        self._numbers, self._armed, self._crashes = itertools.count(1), [], []

    async def live(self, story):
        watching = in_the_world(self.oracle.keep_watch())
        try:
            await story(self)
            self.oracle.check()
        finally:
            watching.cancel()
            self.kill()
            for pod in self.api.running_pods():
                pod.kill()
            await asyncio.sleep(1)
        if self._crashes:
            raise AssertionError(self._crashes[0]["message"]) from self._crashes[0].get("exception")
        assert not self.oracle.objections, "\n".join(self.oracle.objections.values())

    def crashed(self, context):
        if "never retrieved" not in context["message"]:  # as after a SIGKILL
            self._crashes.append(context)

    async def wire(self, after_write=False):
        """Half a round trip. It is where a process can be seen to die."""
        process = PROCESS.get()
        for armed in list(self._armed):
            armed.left -= after_write or not armed.counts_writes
            if armed.left <= 0:
                self._armed.remove(armed)
                in_the_world(armed.action())
        if not (process and process.is_dead):
            await asyncio.sleep(self.jitter.uniform(0.005, 0.06))
        if process and process.is_dead:
            raise asyncio.CancelledError

    def arm(self, action, *, calls=0, writes=0):
        """Runs `action` amid a call to come, or between a write and its reply."""
        self._armed.append(
            SimpleNamespace(action=action, left=calls or writes, counts_writes=bool(writes))
        )

    def disarm(self):
        self._armed.clear()

    # The operator

    def start(self):
        if self.operator:
            return
        self.operator = operator = Process()
        self.metrics, operator.is_stopping, operator.started_at = Metrics(), False, now()
        notifications = NotificationRegistry(self.api, self.metrics, has_webhook=True)
        jobs = JobSettings({"containers": [{"image": "objmeta"}]}, 4)
        services = Services(
            self.api, Runtime(self.store), self.metrics, jobs, mailroom=notifications
        )
        operator.scheduler, operator.webhook = (
            Scheduler(services),
            WebhookHandler(notifications, self.metrics),
        )
        listed = [Resource.of(copy.deepcopy(each)) for each in self.api.policies.values()]
        operator.call(operator.scheduler.start, listed)

    async def terminate(self):
        if (operator := self.operator) and not operator.is_stopping:
            operator.is_stopping = True
            stopping = operator.spawn(operator.scheduler.stop())
            await asyncio.wait([stopping], timeout=GRACE)
            if self.operator is operator:
                self.oracle.demand(stopping.done(), "grace", "the operator outlived its grace")
                self._end(is_killed=False)

    def kill(self):
        if self.operator:
            self._end(is_killed=True)

    async def restart(self):
        await self.terminate()
        self.start()

    def _end(self, *, is_killed):
        operator, self.operator = self.operator, None
        self.oracle.demand(not operator.scheduler.has_crashed, "crash", "a reconciler crashed")
        operator.end(is_killed=is_killed)
        self.oracle.interrupted()

    def metric(self, name, policy, **labels):
        labels |= {"namespace": "team", "policy": policy}
        return self.metrics.registry.get_sample_value(f"objmeta_{name}", labels)

    # Policies

    def apply(self, name, *rules, **spec):
        bucket = {"name": "bucket", "endpoint": ENDPOINT, "secretRef": {"name": name}}
        if self.is_s3:
            bucket["provider"] = "s3"
        if "sqs" in spec.get("notifications", ()):
            bucket["provider"] = "s3"
            spec["notifications"] = {"sqs": {"queueUrl": f"{ENDPOINT}/1/{name}"}}
        manifest = copy.deepcopy(policy(bucket, *rules, name=name, namespace="team", **spec))
        number = next(self._numbers)
        manifest["metadata"] |= {
            "uid": f"uid-{number}",
            "generation": 1,
            "creationTimestamp": f"{number:06}",
        }
        self.add(manifest)

    def add(self, manifest):
        name = manifest["metadata"]["name"]
        self.store.emulator.accounts[name] = Account("secret")
        keys = {"ACCESS_KEY_ID": name, "SECRET_ACCESS_KEY": "secret"}
        values = {f"{vendor}_{n}": v for vendor in ("OBS", "AWS") for n, v in keys.items()}
        self.api.secrets[name] = secret(values, name)
        self.api.policies[name] = manifest
        self.oracle.edited(manifest, None)
        self.watch(manifest)

    def edit(self, name, **changes):
        manifest = self.api.policies[name]
        before, manifest["spec"] = manifest["spec"], manifest["spec"] | copy.deepcopy(changes)
        if manifest["spec"] != before:
            manifest["metadata"]["generation"] += 1
            self.oracle.edited(manifest, before)
            self.watch(manifest)

    def request(self, name, value):
        """None takes the annotation away again."""
        manifest = self.api.policies[name]
        manifest["metadata"]["annotations"] = {REQUEST_ANNOTATION: value} if value else {}
        if value:
            self.oracle.requested(name, value)
        self.watch(manifest)

    def delete(self, name, *, has_finalizer=False):
        manifest = self.api.policies[name]
        self.oracle.deleted(name)
        if has_finalizer:
            manifest["metadata"]["deletionTimestamp"] = "now"
            manifest["metadata"]["generation"] += 1
            self.watch(manifest)
        else:
            del self.api.policies[name]
            self.api.delete_jobs(f"objmeta.dev/policy-uid={manifest['metadata']['uid']}")
            self.watch(manifest, is_gone=True)

    def watch(self, manifest, is_gone=False):
        self.cdn.sites.update(sites_of(manifest["spec"]))
        if operator := self.operator:
            scheduler, resource = operator.scheduler, Resource.of(copy.deepcopy(manifest))

            def deliver():
                if not operator.is_dead:
                    operator.call(scheduler.forget if is_gone else scheduler.observe, resource)

            asyncio.get_running_loop().call_later(0.02 + next(self._numbers) * 1e-9, deliver)

    def status(self, name):
        return self.api.policies[name].get("status", {})

    def condition(self, name, kind):
        found = condition(self.api.policies[name], kind)
        return found.get("status"), found.get("reason")

    def message(self, name, kind):
        return condition(self.api.policies[name], kind)["message"]

    async def passes(self, *names):
        """Waits until each has ended one for its present spec."""

        def has_passed(name):
            generation, status = (
                self.api.policies[name]["metadata"]["generation"],
                self.status(name),
            )
            return status.get("observedGeneration") == generation and status.get("objects")

        await self.until(lambda: all(map(has_passed, names)))

    async def until(self, probe, seconds=600, every=0.25):
        deadline = now() + seconds
        while not (result := probe()):
            assert now() < deadline, [self.status(name) for name in self.api.policies]
            await asyncio.sleep(every)
        return result

    # Objects

    def upload(self, key, headers=None, tags=None, metadata=None, body=b""):
        number = str(next(self._numbers))
        custom = {"own": number} | (metadata or {})
        self.store.bucket.put(key, body + number.encode(), headers, custom, tags)
        self.cdn.forget(key)
        self.oracle.changed(key, shows_in_listing=True)

    def fill(self, count, prefix="k", **fields):
        keys = [f"{prefix}{number:04}" for number in range(count)]
        for key in keys:
            self.upload(key, **fields)
        return keys

    def tamper(self, key, headers=None, tags=None):
        """An edit in place, which the listing does not show."""
        stored = self.store.bucket.get(key)
        stored.headers = stored.headers if headers is None else dict(headers)
        stored.tags = stored.tags if tags is None else dict(tags)
        self.cdn.forget(key)
        self.oracle.changed(key, shows_in_listing=False)

    def values(self, field, prefix=""):
        keys = [key for key in self.store.bucket.index if key.startswith(prefix)]
        return [self.store.fields(key).get(field) for key in keys]

    async def notify(self, name, keys):
        """By the policy's queue, or its webhook. Returns whether they were accepted."""
        if "sqs" in self.api.policies[name]["spec"].get("notifications", ()):
            self.store.queues[name] += (Message([key]) for key in keys)
            return True
        if not (operator := self.operator):
            return False
        chunks = [b"", json.dumps({"keys": keys}).encode()]

        async def read(_):
            return chunks.pop()

        request = SimpleNamespace(
            method="POST",
            rel_url=SimpleNamespace(raw_path=f"/hooks/team/{name}"),
            headers={"Authorization": f"Bearer {TOKEN}"},
            query={},
            content=SimpleNamespace(read=read),
        )
        sent_at = now()
        await asyncio.wait([answer := operator.spawn(operator.webhook.handle(request))])
        if is_accepted := not answer.cancelled() and answer.result().status == 202:
            # With the API server away for all of its 2 s, a 202 does not outlast a SIGKILL.
            self.oracle.announced(name, keys, sent_at, until_restart=now() - sent_at >= 2)
        return is_accepted
