"""Seeded days of edits, uploads, faults and signals, judged by the oracle.

OBJMETA_SEEDS=FIRST:LAST chooses other seeds.
"""

import asyncio
import itertools
import os

import pytest

from tests.simulation.cdn import cdn_spec
from tests.simulation.clock import in_the_world, now
from tests.simulation.oracle import MOST_UPLOADS, sites_of
from tests.simulation.rules import selects
from tests.simulation.world import QUEUE, WEBHOOK, simulate

SEEDS = range(*map(int, os.environ.get("OBJMETA_SEEDS", "0:24").split(":")))
FOLDERS, KEYS_A_FOLDER, INTERVAL, STEPS = ("a/", "b/", "c/"), 10, 600, 45
# To scale: thirty objects are a large bucket, and a dozen keys a flood.
SCALE = {
    "objmeta.engine.memory.cache.MIN_ROTATION": 3,
    "objmeta.engine.passes._STRETCH": 4,
    "objmeta.engine.fixing.failure_streak.MAX_FAILURES_IN_A_ROW": 6,
    "objmeta.engine.memory.write_back_off.MOST_UPLOADS_AN_HOUR": MOST_UPLOADS,
    "objmeta.controller.reconciler.work_queue.MOST_STORED": 4,
    "objmeta.controller.notifications.registry.MAX_WAITING": 12,
    "objmeta.controller.notifications.registry._LEAST_SHARE": 12,
    "objmeta.controller.reconciler.purges.STORED_BYTES": 60,
    "objmeta.controller.reconciler.purges._EXACT_NOTES": 3,
    "objmeta.controller.credentials.secrets.POLL_EVERY": 120,
}
PNG = b"\x89PNG\r\n\x1a\n" + bytes(40)


def move(source, group, name=None):
    value = f"$({source})"
    return {"set": {group: {name: value} if name else value}, "remove": [source]}


class Day:
    def __init__(self, world):
        self.world, self.dice = world, world.dice
        self._names = (f"p{number}" for number in itertools.count())
        self._values = (f"T{number}" for number in itertools.count())
        self._is_calm = self._lacks_secrets = False

    async def live(self):
        world, dice = self.world, self.dice
        world.store.emulator.page_size, world.oracle.most_uploads = 12, MOST_UPLOADS
        for folder in FOLDERS:
            for number in range(KEYS_A_FOLDER):
                self.upload_one(f"{folder}{number:04}")
        for _ in range(dice.randint(1, 3)):
            self.add_policy()
        world.start()
        # Each day leaves some kinds of event out, so that the others meet more often.
        events = [event for event in self.events() if dice.random() < 0.6] or self.events()
        for _ in range(STEPS):
            await asyncio.sleep(dice.choice([0.1, 1, 4, 20, 60, 60, 200, 700]) * dice.random() * 2)
            event = dice.choice(events)
            match dice.randrange(4):
                case 0:
                    world.arm(event, calls=dice.randint(1, 60))
                case 1:
                    world.arm(event, writes=dice.randint(1, 4))
                case _:
                    in_the_world(event())
        await self.calm_down()

    async def calm_down(self):
        world = self.world
        world.disarm()
        await asyncio.sleep(2 * INTERVAL)
        self._is_calm = True
        await world.until(lambda: not self._lacks_secrets, 5000, every=10)
        world.store.faults.clear()
        world.cdn.fault = None
        world.start()
        await asyncio.sleep(INTERVAL)
        for name in world.oracle.policies:
            # A kind of edit that has harmed a twin is not tried again until a person asks.
            findings = str(world.status(name).get("findings"))
            if world.condition(name, "Stalled")[0] or "UnsafeStore" in findings:
                world.request(name, "looked at it")
        for _ in range(12):
            since = now()
            await asyncio.sleep(4 * INTERVAL)
            if not world.store.sent("PUT", since):
                break
        world.oracle.demand(not world.store.sent("PUT", since), "endless", "writes do not end")
        world.oracle.check_at_rest()

    def events(self):
        return [
            *(self.edit, self.edit, self.suspend, self.rename, self.replace, self.request),
            *(
                self.upload,
                self.upload,
                self.tamper,
                self.tamper,
                self.flood,
                self.deploy,
                self.fight,
            ),
            *(self.fail_once, self.fail_for_a_while, self.drop_a_field, self.fail_half_done),
            *(self.kill_a_pod, self.terminate, self.kill, self.lose_a_node, self.lose_the_api),
            *(self.lose_the_cdn, self.lose_secrets),
        ]

    def draw_rules(self):
        value = self.dice.choice(["private", "public", "no-cache"])
        constant = {"set": {"cacheControl": value}}
        default = {"match": {"where": {"cacheControl": ""}}} | constant
        language = {"set": {"contentLanguage": self.dice.choice(["de", "en"])}}
        once = {
            "match": {"where": {"tags.state": "new"}},
            "set": {"cacheControl": value, "tags": {"state": "done"}},
        }
        plain = [
            [constant],
            [{"set": {"cacheControl": value, "tags": {"team": "web"}}}],
            [language],
            [default],
            [once],
            [{"match": {"unless": {"cacheControl": "private"}}} | language],
            [{"set": {"contentType": "auto"}}],
            [{"set": {"contentType": "application/octet-stream"}}],
        ]
        with_stored_values = [
            [move("metadata.old", "metadata", "new")],
            [move("metadata.old", "tags", "moved"), language],
            [move("tags.owner", "metadata", "owner"), default],
            [move("tags.owner", "metadata", "owner"), move("metadata.old", "tags", "moved")],
            [default, move("metadata.old", "cacheControl")],
            [constant, move("metadata.old", "cacheControl")],
            [{"set": {"tags": {"copy": "$(metadata.old)"}}}],
            [{"set": {"metadata": {"new": "fixed"}}}],
        ]
        return self.dice.choice(self.dice.choice([plain, plain, with_stored_values]))

    def draw_selector(self):
        return {"prefix": self.dice.choice(["", "", *FOLDERS[:2]])}

    def add_policy(self):
        dice = self.dice
        limits = {"concurrency": dice.choice([1, 4, 4])}
        limits |= dice.choice([{}, {}, {"maxChanges": 12}])
        limits |= dice.choice([{}, {}, {"requestsPerSecond": 1}])
        self.world.apply(
            next(self._names),
            *self.draw_rules(),
            selector=self.draw_selector(),
            directive=dice.choice(["REPLACE_NEW"] * 7 + ["REPLACE"]),
            readContent=dice.random() < 0.8,
            rehearse=dice.random() < 0.8,
            priority=dice.randrange(3),
            mode=dice.choice(["Enforce"] * 4 + ["Audit"]),
            parallelism=dice.choice([1, 1, 3]),
            interval=f"{INTERVAL}s",
            fullScanInterval=f"{3 * INTERVAL}s",
            limits=limits,
            suspend=dice.random() < 0.05,
            **dice.choice([{}, WEBHOOK, WEBHOOK, QUEUE]),
            **dice.choice([{}, self.draw_cdn(f"site{dice.randrange(2)}")]),
        )

    def draw_cdn(self, site):
        provider, most = self.dice.choice(["http", "cloudflare"]), self.dice.choice([4, 500])
        return cdn_spec(site, provider, maxPaths=most)

    def some_policy(self):
        return self.dice.choice(list(self.world.oracle.policies))

    def some_keys(self, count):
        return self.dice.sample(self.world.store.bucket.keys(), count)

    async def announce(self, keys):
        if self.dice.random() < 0.7:
            for name, watched in list(self.world.oracle.policies.items()):
                if "notifications" in watched.spec and name in self.world.api.policies:
                    await self.world.notify(name, keys)

    async def edit(self):
        changes = [
            {"interval": f"{INTERVAL + self.dice.randrange(20)}s"},
            {"priority": self.dice.randrange(3)},
            {"selector": self.draw_selector()},
            {"rules": self.draw_rules()},
        ]
        name = self.some_policy()
        changes += map(self.draw_cdn, sites_of(self.world.api.policies[name]["spec"]))
        self.world.edit(name, **self.dice.choice(changes))

    async def suspend(self):
        self.world.edit(name := self.some_policy(), suspend=True)
        await asyncio.sleep(self.dice.choice([0.5, 30, 300]))
        for key in self.some_keys(8):  # as an undo would
            self.world.tamper(key, headers={})
        if name in self.world.oracle.policies:
            self.world.edit(name, suspend=False)

    async def rename(self):
        """As Flux does: the new one is applied before the old is pruned."""
        old = self.some_policy()
        spec = self.world.api.policies[old]["spec"]
        kept = {name: value for name, value in spec.items() if name not in ("bucket", "rules")}
        self.world.apply(next(self._names), *self.draw_rules(), **kept)
        await asyncio.sleep(self.dice.choice([0.1, 5, 60]))
        if old in self.world.oracle.policies:
            self.world.delete(old, has_finalizer=self.dice.random() < 0.5)

    async def replace(self):
        count = len(self.world.oracle.policies)
        if count < 3:
            self.add_policy()
        if count > 1:
            self.world.delete(self.some_policy(), has_finalizer=self.dice.random() < 0.5)
        if not self.world.oracle.policies:
            self.add_policy()

    async def request(self):
        operator, name = self.world.operator, self.some_policy()
        self.world.request(name, value := str(now()))
        await asyncio.sleep(10)
        is_seen = operator and operator is self.world.operator and not operator.is_stopping
        watched = self.world.oracle.policies.get(name)
        if is_seen and watched and watched.request[0] == value and not self.world.api.is_away:
            self.world.request(name, None)  # as Flux does

    def upload_one(self, key):
        """Each value is new, so that it can be followed. No tag can hold the exclamation mark."""
        old = next(self._values) + self.dice.choice(["", "", "", "!"])
        tags = {"state": "new", "owner": next(self._values)}
        self.world.upload(key, tags=tags, metadata={"old": old}, body=PNG)

    async def upload(self):
        count = self.dice.choice([1, 2, 6])
        keys = {f"{self.dice.choice(FOLDERS)}{self.dice.randrange(12):04}" for _ in range(count)}
        for key in sorted(keys):
            self.upload_one(key)
        await self.announce(sorted(keys))

    async def tamper(self, count=None):
        keys = self.some_keys(count or self.dice.choice([1, 3, 8]))
        for key in keys:
            self.world.tamper(key, headers={}, tags={"state": "new"})
        await self.announce(keys)

    async def flood(self):
        await self.tamper(25)

    async def deploy(self, folder=None):
        """It resets one folder, and announces that or asks for a pass."""
        folder = folder or self.dice.choice(FOLDERS)
        keys = [key for key in self.world.store.bucket.index if key.startswith(folder)]
        for key in keys:
            self.world.tamper(key, headers={}, tags={"state": "new"})
        await self.dice.choice([self.request, lambda: self.announce(keys)])()

    async def fight(self):
        """Another writer answers each edit of one object, with an upload or an edit of its own."""
        (key,), uploads = self.some_keys(1), self.dice.random() < 0.5
        for _ in range(4 * MOST_UPLOADS):
            if not self._is_calm:
                self.upload_one(key) if uploads else self.world.tamper(key, headers={})
                await self.announce([key])
                await asyncio.sleep(4)

    def add_fault(self, fault):
        if not self._is_calm:
            self.world.store.faults.append(fault)

    def remove_fault(self, fault):
        if fault in self.world.store.faults:
            self.world.store.faults.remove(fault)

    async def fail_once(self):
        answer, call = self.dice.choice([403, 500, 503, "lost reply"]), self.draw_call()

        def fault(request):
            if request.call.startswith(call):
                self.remove_fault(fault)
                return answer
            return None

        self.add_fault(fault)

    def draw_call(self):
        return self.dice.choice(["", "", "LIST", "HEAD", "GET", "PUT metadata", "PUT tagging"])

    async def fail_for_a_while(self):
        name, call, status = self.some_policy(), self.draw_call(), self.dice.choice([403, 500])
        folder = self.dice.choice(["", *FOLDERS])

        def fault(request):
            is_hit = request.call.startswith(call) and (request.key or "").startswith(folder)
            if not (is_hit and request.policy == name):
                return None
            watched = self.world.oracle.policies.get(name)
            spared = (each for each in FOLDERS if folder and each != folder)
            if watched and status == 403 and not any(selects(watched.spec, f) for f in spared):
                self.world.oracle.distrust(name)
            return status

        self.add_fault(fault)
        if self.dice.random() < 0.5:  # or else it may well go unnoticed
            await self.deploy(folder)
        await asyncio.sleep(self.dice.choice([10, 100, 900]))
        self.remove_fault(fault)

    async def drop_a_field(self):
        keys = self.some_keys(self.dice.choice([3, 30]))

        def fault(request):
            return request.call == "PUT metadata" and request.key in keys and "drop"

        self.add_fault(fault)
        await asyncio.sleep(self.dice.choice([10, 300]))
        self.remove_fault(fault)

    async def fail_half_done(self):
        """A call deletes the custom keys and answers 500. On S3 it may be a twin's."""
        folder, left = self.dice.choice(FOLDERS), self.dice.choice([1, 1, 3])

        def fault(request):
            nonlocal left
            if request.call != "PUT metadata" or not request.key.startswith(folder) or not left:
                return None
            left -= 1
            return "half done"

        self.add_fault(fault)
        await self.deploy(folder)
        await asyncio.sleep(self.dice.choice([10, 300]))
        self.remove_fault(fault)

    async def lose_the_cdn(self):
        if not self._is_calm:
            self.world.cdn.fault = self.dice.choice([403, 429, 500, "lost reply"])
            await self.deploy()
            await asyncio.sleep(self.dice.choice([10, 300, 2000]))
            self.world.cdn.fault = None

    async def lose_secrets(self):
        """One policy's for less than it takes to lose its fields, or all of them for longer."""
        api, name = self.world.api, self.dice.choice([None, self.some_policy()])
        if self._is_calm or self._lacks_secrets:
            return
        self._lacks_secrets = True
        api.is_missing = lambda secret: secret.startswith("p") and name in (None, secret)
        await asyncio.sleep(self.dice.choice([10, 300, 900]) if name else 4000)
        if not name:
            self.world.oracle.untried()
        for secret in filter(api.is_missing, api.secrets):
            api.secrets[secret]["metadata"]["resourceVersion"] = str(now())
        api.is_missing = lambda secret: False
        self.world.oracle.disturbed()
        await asyncio.sleep(INTERVAL)
        self._lacks_secrets = False

    async def kill_a_pod(self):
        if pods := self.world.api.running_pods():
            pod = self.dice.choice(pods)
            self.dice.choice([pod.kill, pod.terminate, pod.delete])()

    async def terminate(self):
        await self.world.terminate()
        await self.come_back()

    async def kill(self):
        self.world.kill()
        await self.come_back()

    async def lose_a_node(self):
        self.world.kill()
        await self.kill_a_pod()
        await asyncio.sleep(60)
        self.world.start()

    async def come_back(self):
        await asyncio.sleep(self.dice.choice([0, 2, 60]))
        if self.dice.random() < 0.3:
            await self.kill_a_pod()
            await asyncio.sleep(30)
        self.world.start()

    async def lose_the_api(self):
        """For less time than it takes to lose the lease."""
        if not self.world.api.is_away:
            self.world.api.is_away = True
            await asyncio.sleep(self.dice.uniform(1, 8))
            self.world.api.is_away, self.world.api.was_away_at = False, now()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_day(seed):
    simulate(lambda world: Day(world).live(), seed, SCALE, is_s3=seed % 3 == 0)
