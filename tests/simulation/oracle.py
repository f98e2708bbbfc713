"""What must hold, whatever happens. It imports nothing of objmeta, and reads the rules itself."""

import asyncio
import json
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from itertools import product

from tests.simulation.clock import EPOCH, now
from tests.simulation.rules import (
    is_met,
    moves,
    selects,
    share_fields,
    sources_that_must_stay,
    wanted,
    writes,
)
from tests.support.manifests import condition

# How long the operator may take to act on what it has been told, or to put it in the status.
PATIENCE = 40
WATCH_DELAY = 0.1  # until the operator has heard of a new policy
MOST_UPLOADS = 8  # of one key, that are corrected without a pause, in the model's scale
# After that, the pauses are 2, 4, 8, 16 and 32 seconds, and the next is over a minute.
_WRITES_AFTER_SHORT_PAUSES = 5
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds(text):
    return int(text[:-1]) * _UNITS[text[-1]]


def sites_of(spec):
    return [cdn["url"].split("/")[-2] for cdn in spec.get("cdn") or ()]


@dataclass
class Excuse:
    """An outside change that nobody has announced, until its turn comes."""

    passes_left: float
    rounds_left: float
    at: float
    known_at: float = math.inf
    seen_at: float = math.inf  # likewise, but a restart or an edit may undo that


@dataclass
class Watched:
    manifest: dict
    edited_at: float = 0
    specs: list = field(default_factory=list)  # each that it has had, with the time of its edit
    trusted_at: float = -math.inf
    moved: dict = field(default_factory=dict)  # by key, the values that it has moved
    excuses: dict = field(default_factory=dict)  # by key
    # By key: what a rule still has to set, whose own write has ended its condition.
    owed: dict = field(default_factory=dict)
    unpurged: dict = field(default_factory=dict)  # by site and key, when it was written
    changes: list = field(default_factory=list)  # when, and which key
    budgets: list = field(default_factory=list)  # each limit and interval that it has had
    renewed_at: list = field(default_factory=list)
    request: tuple = (None, 0)
    is_trusted: bool = True
    doubted_at: float = -1
    has_worked: bool = False
    last_pass: str | None = None
    passes: list = field(default_factory=list)  # when each ended
    disturbed_at: float = 0  # by whatever may forfeit some of maxChanges
    job_seen_at: float = 0
    paced_at: float = 0  # when it last sent a write under a rate limit

    @property
    def spec(self):
        return self.manifest["spec"]

    @property
    def place(self):
        return self.place_with(self.spec)

    def place_with(self, spec):
        return -spec.get("priority", 0), self.manifest["metadata"]["creationTimestamp"]

    def specs_since(self, moment):
        """The one that it had then, and all later ones."""
        earlier = [spec for at, spec in self.specs if at <= moment]
        return earlier[-1:] + [spec for at, spec in self.specs if at > moment]


@dataclass
class Write:
    request: tuple
    process: object
    before: dict
    lost: dict
    hit_an_upload: bool
    etag: str
    is_verified: bool = False
    is_named: bool = False


class Oracle:
    def __init__(self, world):
        self._world = world
        self.policies, self._names = {}, set()
        self.objections = {}  # the first of each kind
        self._open = defaultdict(list)  # by key, the writes that are not accounted for
        self._deleted_pods = []
        self._unread = set()  # policies and keys: changed from outside since the last HEAD
        self._last_read = {}  # by policy and key: the time of that HEAD, and the fields then
        self._undone_at_once = set()  # To objmeta, such a write has had no effect.
        self._earlier = defaultdict(list)  # by policy and key, every write
        self._reshuffled_at = 0
        self.most_uploads = math.inf

    def demand(self, holds, kind, text):
        if not holds:
            self.objections.setdefault(kind, f"{kind}, at {now():.1f} s: {text}")

    # What people do

    def edited(self, manifest, before):
        name, spec = manifest["metadata"]["name"], manifest["spec"]
        watched = self.policies.setdefault(name, Watched(manifest))
        self._names.add(name)
        watched.edited_at = self._reshuffled_at = now()
        watched.specs.append((now(), spec))
        limit = spec.get("limits", {}).get("maxChanges", math.inf)
        watched.budgets.append((limit, seconds(spec.get("interval", "10m"))))
        self.interrupted(watched)
        parts = ("selector", "rules", "mode", "suspend")
        if not before or any(before.get(part) != spec.get(part) for part in parts):
            watched.excuses.clear()
            watched.owed.clear()
            watched.moved.clear()

    def requested(self, name, value):
        self.policies[name].request = value, now()
        self.policies[name].renewed_at.append([now(), math.inf])

    def deleted(self, name):
        self.policies.pop(name, None)
        self._reshuffled_at = now()

    def deleted_pod(self, pod):
        self._deleted_pods.append(pod)
        self.disturbed()

    def disturbed(self):
        for watched in self.policies.values():
            watched.disturbed_at = now()

    def changed(self, key, *, shows_in_listing):
        for name, watched in self.policies.items():
            self._unread.add((name, key))
            spec = watched.spec
            rounds = seconds(spec.get("fullScanInterval", "24h")) / min(
                interval for _, interval in watched.budgets
            )
            # The pass under way may be past the key. Early passes give no object its turn.
            watched.excuses[key] = Excuse(2 if shows_in_listing else math.inf, rounds + 2, now())
            watched.owed.pop(key, None)
            watched.moved.pop(key, None)
        for write in self._open[key]:
            write.lost = {}
            self._undone_at_once.add(key)

    def announced(self, name, keys, sent_at=math.inf, until_restart=False):
        excuses = self.policies[name].excuses if name in self.policies else {}
        for excuse in filter(None, map(excuses.get, keys)):
            if until_restart:
                excuse.seen_at = min(excuse.seen_at, now())
            elif excuse.at <= sent_at:
                excuse.known_at = min(excuse.known_at, now())

    def interrupted(self, *some):
        for watched in some or self.policies.values():
            watched.disturbed_at = now()
            for excuse in watched.excuses.values():
                excuse.seen_at = math.inf

    def distrust(self, name):
        """The store refuses all that it tries, so it need not keep its fields."""
        if watched := self.policies.get(name):
            watched.is_trusted, watched.doubted_at = False, now()

    def untried(self):
        """All have lost their fields. As the docs say, only a request that works wins them back."""
        for watched in self.policies.values():
            watched.has_worked = False

    # What objmeta does

    def refused(self, request, status):
        self.disturbed()
        watched = self.policies.get(request.policy)
        if watched and (not watched.has_worked or (status, request.call) == (403, "LIST")):
            self.distrust(request.policy)

    def read(self, request, process):
        self._unread.discard((request.policy, request.key))
        self._last_read[request.policy, request.key] = now(), self._world.store.fields(request.key)
        watched = self.policies.get(request.policy)
        if watched and not process.is_pod and (excuse := watched.excuses.get(request.key)):
            excuse.seen_at = min(excuse.seen_at, now())
        for write in self._open[request.key]:
            if write.request.policy == request.policy:
                write.is_verified |= write.process is process or write.process.was_killed
                write.lost = {} if write.process.was_killed and not write.is_named else write.lost

    def sent_a_write(self, name):
        """A policy with a rate limit has no result to report until its edits are through."""
        watched = self.policies.get(name)
        if watched and watched.spec.get("limits", {}).get("requestsPerSecond"):
            watched.paced_at = now()

    def written(self, request, process, before, intended):
        """`intended` is what the call asked for, and a faulty store may have made of it less."""
        key, store = request.key, self._world.store
        after = store.fields(key)
        lost = {n: v for n, v in before.items() if n in intended and n not in after}
        is_race = (request.policy, key) in self._unread  # the one that no store lets us close
        # A check of the edge reads the object too, and so can hide a race. This cannot.
        is_race |= (
            intended.get("metadata.own") not in (None, before.get("metadata.own"))
            and "metadata.own" in before
        )
        write = Write(request, process, before, lost, is_race, store.bucket.get(key).etag)
        for earlier in self._open[key]:
            # The operator and a pod can make one edit side by side, and one may mend the other's.
            if earlier.process is not process and earlier.lost.items() <= after.items():
                earlier.lost = {}
        self._open[key].append(write)
        self._earlier[request.policy, key].append(write)
        changed = {name for name in {*before, *after} if after.get(name) != before.get(name)}
        writer = self.policies.get(request.policy)
        if writer and changed & {"cacheControl", "contentLanguage", "contentType"}:
            writer.unpurged |= {(site, key): now() for site in sites_of(writer.spec)}
        for watched in self.policies.values():
            if watched is not writer and changed:
                watched.excuses[key] = Excuse(math.inf, math.inf, now(), known_at=now())
            if (watched is not writer and changed) or after != intended:
                watched.owed.pop(key, None)
                watched.moved.pop(key, None)
        if not (writer and writes(writer.spec)):
            is_late = self._has_had_time(writer.edited_at if writer else self._reshuffled_at)
            self.demand(not is_late, "stopped", f"{request}, by a policy that may not write")
            return
        self._check_budget(writer, key)
        self._check_fight(writer, write)
        read_at, was_read = self._last_read[request.policy, key]
        if after != intended or self._restores(write, changed, after):
            return
        # After a race, the write is judged as if the object had stayed as it was read.
        meant = {name: after.get(name) for name in changed if name in after or not is_race}
        seen = {n: v for n, v in ((was_read if is_race else before) | meant).items() if v}
        self._check_precedence(writer, write, read_at, was_read if is_race else before, seen)
        if (
            not self._has_had_time(writer.edited_at)
            and writer.manifest["metadata"]["generation"] > 1
        ):
            return  # It may be for the spec before.
        if is_race:
            return
        self._check_moves(writer, request, before, after)
        decided_at = min(process.knows_rivals_of, read_at)
        if decided_at < self._reshuffled_at and len(self._names) > 1:
            return  # It gives way to the rivals that were there at its read, or at its Job's start.
        rivals = [p for p in self.policies.values() if p is not writer and writes(p.spec)]
        is_shared = any(selects(rival.spec, key) for rival in rivals)
        if (not is_shared and self._has_had_time(self._reshuffled_at)) or len(self.policies) == 1:
            writer.owed[key] = writer.owed.get(key, {}) | wanted(writer.spec, key, before)

    def _restores(self, write, changed, after):
        """Whether it only takes back, or puts back, what the same edit has just changed."""
        *earlier, _ = self._earlier[write.request.policy, write.request.key]
        recent = [
            each for each in earlier[-8:] if each.request.at > self._world.store.failed_at - 60
        ]
        is_after_a_failure = self._world.store.failed_at > now() - 60
        return is_after_a_failure and any(
            all(each.before.get(name) == after.get(name) for name in changed) for each in recent
        )

    def purged(self, site, key):
        for watched in self.policies.values():
            watched.unpurged.pop((site, key), None)

    def told(self, text, by_pod=False):
        """In the log, an event or a status."""
        for key, open_writes in self._open.items():
            for write in open_writes if key in text else ():
                # Only a read verifies a write. The next best thing is to say that none could.
                write.is_verified |= "cannot be verified" in text
                if write.hit_an_upload and "ConcurrentUpload" in text:
                    write.lost = {}  # It never saw those values.
                if write.lost and ("FieldLost" in text or "verified" in text):
                    write.is_named = True
                    is_whole = "verified" in text or all(v in text for v in write.lost.values())
                    write.lost = {} if is_whole and not by_pod else write.lost

    def saved(self, manifest):
        status = manifest["status"]
        for finding in status.get("findings", ()):
            if finding["outcome"] == "failed":
                self.told(json.dumps(finding))
        watched = self.policies.get(manifest["metadata"]["name"])
        if not watched:
            return
        request, asked_at = watched.request
        if request and status.get("lastHandledReconcileAt") == request:
            watched.request = None, 0
            watched.renewed_at = [[first, min(last, now())] for first, last in watched.renewed_at]
            watched.excuses = {k: e for k, e in watched.excuses.items() if e.at >= asked_at}
        if (ended := status.get("lastPassTime")) != watched.last_pass:
            self._passed(watched, ended, status)

    def _passed(self, watched, ended, status):
        before, watched.last_pass = watched.last_pass, ended
        watched.passes.append(now())
        self._check_held_back(watched, status)
        gap = before and _moment(ended) - _moment(before)
        for excuse in watched.excuses.values():
            excuse.passes_left -= 1
            excuse.rounds_left -= bool(
                gap and gap >= 0.89 * seconds(watched.spec.get("interval", "10m"))
            )
            if min(excuse.passes_left, excuse.rounds_left) <= 0:
                excuse.known_at = -math.inf
        objects = status["objects"]
        if objects["inSync"] + objects["corrected"] and not objects["failed"]:
            watched.has_worked = True
            if not watched.is_trusted and not self._world.store.faults:
                watched.is_trusted, watched.trusted_at = True, now()

    # The checks

    async def keep_watch(self):
        while True:
            await asyncio.sleep(13)
            self.check()

    def check(self):
        if self._world.api.is_away:
            self._world.api.was_away_at = now()
        self._check_writes()
        for name, watched in self.policies.items():
            status = watched.manifest.get("status", {})
            if status.get("observedGeneration") == watched.manifest["metadata"]["generation"]:
                if condition(watched.manifest, "InSync").get("status") == "True":
                    self._check_in_sync(name, watched)
                if condition(watched.manifest, "Served").get("status") == "True":
                    self._check_served(name, watched)
                self._check_conflicts(name, watched, status)
                self._check_ready(name, watched)

    def _has_had_time(self, since):
        operator, api = self._world.operator, self._world.api
        if not operator or operator.is_stopping or api.is_away:
            return False
        return now() - max(since, operator.started_at, api.was_away_at) > PATIENCE

    def _check_in_sync(self, name, watched):
        """InSync is true only if the bucket is right."""
        for key in self._world.store.bucket.index:
            fields = self._world.store.fields(key)
            due = watched.owed.get(key, {}) | wanted(watched.spec, key, fields)
            if not is_met(due, fields):
                excuse = watched.excuses.get(key)
                is_known = not excuse or self._has_had_time(
                    max(min(excuse.known_at, excuse.seen_at), watched.paced_at)
                )
                text = f"{name} is InSync, but {key} has {fields} for {due}; {excuse}"
                self.demand(not is_known, "InSync", text)

    def _check_served(self, name, watched):
        """Served is true only if every write has been purged."""
        for (site, key), at in watched.unpurged.items():
            is_late = site in sites_of(watched.spec) and self._has_had_time(at)
            self.demand(not is_late, "Served", f"{name} is Served, but has not purged {key}")

    def _check_writes(self):
        """Each is verified or named, and a loss is named by the operator, with the old value."""
        gone = [pod.process for pod in self._deleted_pods]
        for open_writes in self._open.values():
            for write in list(open_writes):
                process, watched = write.process, self.policies.get(write.request.policy)
                is_over = process.is_dead or now() - write.request.at > 300
                if write.is_named and (process in gone or not watched):
                    write.lost = {}  # The log of the pod is all there can be.
                if process.was_killed and not write.is_named:
                    write.lost = {}
                if write.is_verified and not write.lost:
                    open_writes.remove(write)
                elif not write.is_verified and not process.was_killed:
                    self.demand(not is_over, "unverified", f"{write.request}")
                elif write.lost and not write.is_named:
                    self.demand(not is_over, "loss", f"{write.request} dropped {write.lost}")

    def _check_conflicts(self, name, watched, status):
        """A policy that has lost its rival does not wait for its interval."""
        gives_way = any(each.get("reason") == "Conflict" for each in status.get("findings", ()))
        if not (gives_way and writes(watched.spec)):
            return
        others = [p for p in self.policies.values() if p is not watched and writes(p.spec)]
        is_idle = _moment(status.get("nextPassTime")) > EPOCH + now() + PATIENCE
        if not others and is_idle and condition(watched.manifest, "Ready")["status"] == "True":
            is_late = self._has_had_time(self._reshuffled_at)
            self.demand(not is_late, "conflict", f"{name} skips objects, and has no rival")

    def _check_ready(self, name, watched):
        """It says something, and a Job that it blames is there to look at."""
        ready = condition(watched.manifest, "Ready")
        self.demand(ready, "Ready", f"{name} has no Ready condition")
        blamed = re.search(r"the Job (\S+) did not finish", ready.get("message", ""))
        if not blamed or blamed[1] in self._world.api.jobs:
            watched.job_seen_at = now()
        self.demand(not self._has_had_time(watched.job_seen_at), "logs", f"{ready}")

    def _check_held_back(self, watched, status):
        """A pass leaves objects for maxChanges only if that is used up."""
        limit, interval = watched.budgets[-1]
        since = now() - 2.5 * interval
        is_held_back = any(each.get("reason") == "MaxChanges" for each in status["findings"])
        if is_held_back and watched.disturbed_at < since:
            count = sum(at > since for at, _ in watched.changes)
            self.demand(count >= limit, "held back", f"after {count} changes of {limit}")

    def _check_fight(self, writer, write):
        """Writes that follow each other within a minute soon end. Pods have one pass, and no pause.

        The count may start again with the operator, an edit, a request or a fault.
        """
        if self.most_uploads == math.inf or write.process.is_pod:
            return
        request, run = write.request, [write]
        since = max(writer.disturbed_at, *(min(last, now()) for _, last in writer.renewed_at), 0)
        for earlier in reversed(self._earlier[request.policy, request.key][:-1]):
            if earlier.request.at <= since or run[-1].request.at - earlier.request.at > 55:
                break
            if (
                earlier.request.call == request.call == "PUT metadata"
                and not earlier.process.is_pod
            ):
                run.append(earlier)
        is_one_content = len({each.etag for each in run}) == 1
        allowed = (2 if is_one_content else self.most_uploads) + _WRITES_AFTER_SHORT_PAUSES
        self.demand(len(run) <= allowed, "fight", f"{len(run)} times {request}")

    def _check_moves(self, writer, request, before, after):
        """A value that a policy moves is in the object after each one of that policy's calls."""
        sources = moves(writer.spec, request.key).values()
        values = writer.moved.setdefault(request.key, set())
        values.update(before[name] for name in sources if name in before)
        lost = (values & {*before.values()}) - {*after.values()}
        self.demand(not lost, "move", f"{request} lost {lost}: {before} became {after}")

    def _check_budget(self, writer, key):
        limit = max(limit for limit, _ in writer.budgets)
        since = now() - min(interval for _, interval in writer.budgets)
        writer.changes.append((now(), key))
        since = max(since, *(min(last, now()) for _, last in writer.renewed_at), since)
        count = len({key for at, key in writer.changes if at > since})
        self.demand(count <= limit, "maxChanges", f"{count} changes under a limit of {limit}")

    def _check_precedence(self, writer, write, read_at, before, after):
        """No write takes a field from a higher policy, however soon after a start or an edit.

        An edited policy drains first, so the write must be wrong under each recent spec of both.
        """
        request, key = write.request, write.request.key
        heard_at = min(write.process.knows_rivals_of, read_at) - WATCH_DELAY
        since = heard_at - PATIENCE
        changed = {name for name in {*before, *after} if after.get(name) != before.get(name)}
        above = []
        for name, other in sorted(self.policies.items(), key=lambda pair: pair[1].place):
            if other is writer:
                continue
            is_known = max(other.specs[0][0], other.trusted_at) < heard_at
            if write.process.is_pod:  # Its Job is stopped when a rival comes.
                is_known |= self._has_had_time(max(other.edited_at, other.trusted_at))
            taken = set(changed) if is_known and other.is_trusted else set()
            for theirs, ours in product(other.specs_since(since), writer.specs_since(since)):
                if not (writes(theirs) and other.place_with(theirs) < writer.place_with(ours)):
                    taken.clear()
                    continue
                due = wanted(theirs, key, after)
                stay = sources_that_must_stay(theirs, key, after)
                undone = {n for n in due.keys() - stay if due[n] != after.get(n)}
                # A policy cannot claim a field that it has itself lost to a higher one.
                undone -= {n for spec in above for n in _taken_back(spec, key, after, due)}
                taken &= undone | (moves(theirs, key).keys() & before.keys())
            above += [spec for spec in other.specs_since(since) if writes(spec)]
            self.demand(not taken, "precedence", f"{request}: {taken} of {name}")

    def check_at_rest(self):
        """For the end of a long calm."""
        for key, open_writes in self._open.items():
            for write in open_writes:
                watched = self.policies.get(write.request.policy)
                self.demand(not write.lost, "loss", f"only a pod's log names {write}")
                if watched and not watched.spec.get("suspend") and selects(watched.spec, key):
                    is_gone = not self._world.store.fields(key)
                    self.demand(write.is_verified or is_gone, "unverified", f"never read: {write}")
        for name, watched in self.policies.items():
            self.demand(not watched.request[0], "request", f"{name} has lost {watched.request}")
            if writes(watched.spec):
                self._check_converged(name, watched)
                self.demand(not watched.unpurged, "purge", f"{name} still owes {watched.unpurged}")

    def _check_converged(self, name, watched):
        higher = [p for p in self.policies.values() if p.place < watched.place and writes(p.spec)]
        findings = watched.manifest["status"].get("findings", ())
        given_up = {each["key"] for each in findings if each.get("reason") == "NotConverging"}
        for key in set(self._world.store.bucket.index) - (given_up & self._undone_at_once):
            fields = self._world.store.fields(key)
            due = wanted(watched.spec, key, fields)
            due |= {n: fields.get(n) for n in sources_that_must_stay(watched.spec, key, fields)}
            if not any(share_fields(watched.spec, other.spec, key, fields) for other in higher):
                self.demand(is_met(due, fields), "converge", f"{name}: {key}: {fields}")


def _taken_back(spec, key, fields, due):
    """The fields that a policy would change again, once another had made them as is due."""
    made = {name: value for name, value in (fields | due).items() if value is not None}
    answer = wanted(spec, key, made)
    owned = moves(spec, key).keys() & fields.keys()
    return owned | {name for name in answer if answer[name] != made.get(name)}


def _moment(text):
    return datetime.fromisoformat(text).timestamp() if text else 0
