"""What must hold, whatever happens. It imports nothing of objmeta, and reads the rules itself.

It understands `selector.prefix`, `set`, and a `where` that names whole values.
"""

import asyncio
import json
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime

from tests.simulation.clock import EPOCH, now
from tests.support.manifests import condition

# How long the operator may take to act on what it has been told, or to put it in the status.
PATIENCE = 40
MOST_WRITES = 8  # to one key in an hour, for its notifications, in the model's scale
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds(text):
    return int(text[:-1]) * _UNITS[text[-1]]


def selects(spec, key):
    return key.startswith(spec.get("selector", {}).get("prefix", ""))


def writes(spec):
    return spec.get("mode") != "Audit" and not spec.get("suspend")


def sites_of(spec):
    return [cdn["url"].split("/")[-2] for cdn in spec.get("cdn") or ()]


def _sets(rule):
    tags = {f"tags.{name}": value for name, value in rule["set"].get("tags", {}).items()}
    return {name: value for name, value in rule["set"].items() if name != "tags"} | tags


def wanted(spec, key, fields):
    found = {}
    for rule in spec["rules"] if selects(spec, key) else ():
        where = rule.get("match", {}).get("where", {})
        if all(fields.get(name, "") == value for name, value in where.items()):
            found |= _sets(rule)
    return found


def named(spec, key):
    return {name for rule in spec["rules"] if selects(spec, key) for name in _sets(rule)}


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

    @property
    def spec(self):
        return self.manifest["spec"]

    @property
    def place(self):
        return -self.spec.get("priority", 0), self.manifest["metadata"]["creationTimestamp"]


@dataclass
class Write:
    request: tuple
    process: object
    lost: dict
    hit_an_upload: bool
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
        self._reshuffled_at = 0
        self.most_writes = math.inf

    def demand(self, holds, kind, text):
        if not holds:
            self.objections.setdefault(kind, f"{kind}, at {now():.1f} s: {text}")

    # What people do

    def edited(self, manifest, before):
        name, spec = manifest["metadata"]["name"], manifest["spec"]
        watched = self.policies.setdefault(name, Watched(manifest))
        self._names.add(name)
        watched.edited_at = self._reshuffled_at = now()
        limit = spec.get("limits", {}).get("maxChanges", math.inf)
        watched.budgets.append((limit, seconds(spec.get("interval", "10m"))))
        self.interrupted(watched)
        parts = ("selector", "rules", "mode", "suspend")
        if not before or any(before.get(part) != spec.get(part) for part in parts):
            watched.excuses.clear()
            watched.owed.clear()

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
        """All have lost their say. As for a new policy, only a request that works wins it."""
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

    def written(self, request, process, before):
        key, after = request.key, self._world.store.fields(request.key)
        lost = {n: v for n, v in before.items() if n.startswith("metadata.") and n not in after}
        is_race = (request.policy, key) in self._unread  # the one that no store lets us close
        self._open[key].append(Write(request, process, lost, is_race))
        changed = {name for name in after if after[name] != before.get(name)}
        writer = self.policies.get(request.policy)
        if writer and changed & {"cacheControl", "contentLanguage"}:
            writer.unpurged |= {(site, key): now() for site in sites_of(writer.spec)}
        for watched in self.policies.values():
            if watched is not writer and changed:
                watched.excuses[key] = Excuse(math.inf, math.inf, now(), known_at=now())
                watched.owed.pop(key, None)
        if not (writer and writes(writer.spec)):
            is_late = self._has_had_time(writer.edited_at if writer else self._reshuffled_at)
            self.demand(not is_late, "stopped", f"{request}, by a policy that may not write")
            return
        self._check_budget(writer, key)
        self._check_fight(writer, request)
        read_at, was_read = self._last_read[request.policy, key]
        seen = was_read | {name: after[name] for name in changed} if is_race else after
        self._check_precedence(writer, request, changed, seen)
        if (
            not self._has_had_time(writer.edited_at)
            and writer.manifest["metadata"]["generation"] > 1
        ):
            return  # It may be for the spec before.
        if is_race:
            return
        decided_at = min(process.knows_rivals_of, read_at)
        if decided_at < self._reshuffled_at and len(self._names) > 1:
            return  # It gives way to the rivals that were there at its read, or at its Job's start.
        rivals = [p for p in self.policies.values() if p is not writer and writes(p.spec)]
        theirs = {name for rival in rivals for name in named(rival.spec, key)}
        if (not theirs and self._has_had_time(self._reshuffled_at)) or len(self.policies) == 1:
            writer.owed[key] = writer.owed.get(key, {}) | wanted(writer.spec, key, before)

    def purged(self, site, key):
        for watched in self.policies.values():
            watched.unpurged.pop((site, key), None)

    def told(self, text, by_pod=False):
        """In the log, an event or a status."""
        for key, open_writes in self._open.items():
            for write in open_writes if key in text else ():
                write.is_verified = True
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
                watched.is_trusted, watched.edited_at = True, now()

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
            if not due.items() <= fields.items():
                excuse = watched.excuses.get(key)
                is_known = not excuse or self._has_had_time(min(excuse.known_at, excuse.seen_at))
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

    def _check_fight(self, writer, request):
        """The count may start again with the operator, an edit and the hour; passes have none."""
        if self.most_writes == math.inf:
            return
        since = max(now() - 600, writer.disturbed_at)
        edits = [
            each
            for each in self._world.store.requests[-2000:]
            if each.at > since and each[1:] == request[1:]
        ]
        allowed = 2 * self.most_writes + 1 + sum(at > since for at in writer.passes)
        self.demand(len(edits) <= allowed, "fight", f"{len(edits)} times {request}")

    def _check_budget(self, writer, key):
        limit = max(limit for limit, _ in writer.budgets)
        since = now() - min(interval for _, interval in writer.budgets)
        writer.changes.append((now(), key))
        since = max(since, *(min(last, now()) for _, last in writer.renewed_at), since)
        count = len({key for at, key in writer.changes if at > since})
        self.demand(count <= limit, "maxChanges", f"{count} changes under a limit of {limit}")

    def _check_precedence(self, writer, request, changed, after):
        for name, other in sorted(self.policies.items(), key=lambda pair: pair[1].place):
            if other.place < writer.place and writes(other.spec):
                theirs = wanted(other.spec, request.key, after)
                # What one wants as it now is, none below it can claim.
                changed = {field for field in changed if theirs.get(field) != after[field]}
                taken = other.is_trusted and changed & theirs.keys()
                is_late = self._has_had_time(max(other.edited_at, writer.edited_at))
                self.demand(not (taken and is_late), "precedence", f"{request}: {taken} of {name}")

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
            if not any(named(other.spec, key) & due.keys() for other in higher):
                self.demand(due.items() <= fields.items(), "converge", f"{name}: {key}: {fields}")


def _moment(text):
    return datetime.fromisoformat(text).timestamp() if text else 0
