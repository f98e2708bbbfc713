"""What is owed to one CDN, and when to act on it. It does no I/O.

A key goes this way:  held ─► due ─► sending ─► sent ─► checking ─► forgotten, or doubted
"""

import math
import time
from functools import reduce
from operator import or_

from objmeta.back_off import BackOff
from objmeta.cdn.backlog import Backlog, Samples
from objmeta.cdn.edge import Difference, EdgeCheck
from objmeta.cdn.providers import provider_of
from objmeta.cdn.purger import PurgeProgress
from objmeta.policy.spec.cdn import Cdn
from objmeta.stores.errors import StoreError

_RETRIES = BackOff(first=2, longest=300)
_PROBES = BackOff(first=8, longest=3600)  # Probes are rare, since each one may be paid for.
_BETWEEN_CHECKS = 2.0


class PurgeQueue:
    """A `PurgeWorker` takes keys from it, and hands in what came of them."""

    def __init__(self, cdn: Cdn, shards: int = 1) -> None:
        """Each of several shards gets an equal share of `maxPaths`."""
        self.cdn = cdn
        self.can_fold = provider_of(cdn).can_fold  # The CDN can purge whole folders.
        self.interval = 0.0  # The pause for going over `maxPaths` is at most the policy's interval.
        self.most_paths = max(1, cdn.most_paths // shards)
        self.purged = 0  # paths, in all
        self.error: StoreError | None = None  # of the last purge
        self.last_check: EdgeCheck | None = None
        # A pass's keys are held until it ends, as only then can they be folded into folders.
        self._held = Backlog()
        self._due = Backlog()
        self._sending = Backlog()
        self._sent = Backlog()
        self._checking = Backlog()
        # These were purged, but the edge was stale. The backlog's samples are the stale keys.
        self._doubted = Backlog()
        self._stale: dict[str, list[Difference]] = {}
        self._paths_of_pass = 0
        self._overdrafts = 0  # the purges since `maxPaths` was used up
        self._failures = 0
        self._probes = 0
        self._send_at = 0.0
        self._check_at = 0.0
        self._probe_at = 0.0
        self._is_untried = True

    @property
    def differences(self) -> list[Difference]:
        """Where the edge was last seen to differ from the store."""
        return [each for key in sorted(self._stale) for each in self._stale[key]]

    @property
    def is_busy(self) -> bool:
        return any((self._held, self._due, self._sending, self._sent, self._checking))

    @property
    def due_count(self) -> int:
        return len(self._due)

    @property
    def unsent(self) -> Backlog:
        return self._held | self._due | self._sending

    @property
    def owed(self) -> Backlog:
        """All that the edge has not confirmed."""
        return reduce(or_, (self._sent, self._checking, self._doubted), self.unsent)

    @property
    def paths_left(self) -> int:
        """How many paths the next purge may have, before its keys are folded into folders."""
        return max(1, self.most_paths - self._paths_of_pass)

    def add(self, key: str, fields: frozenset[str], *, is_of_pass: bool) -> None:
        """Called after a write that may have changed these fields of an object."""
        if key.startswith(self.cdn.folder):
            (self._held if is_of_pass and self.can_fold else self._due).add(key, fields)

    def owe(self, backlog: Backlog) -> None:
        """Takes over what a Job, an earlier operator or an earlier spec has left."""
        self._due |= backlog.under(self.cdn.folder)

    def end_pass(self) -> None:
        """Called however a pass ends. The held keys are due, and `maxPaths` counts afresh."""
        self._due |= self._held
        self._held = Backlog()
        self._paths_of_pass = 0
        self._overdrafts = 0
        if not self._failures:
            self._send_at = 0

    def start_over(self) -> None:
        """Called when a person asks for a pass, since they may have mended the CDN."""
        self._due |= self._doubted
        self._doubted = Backlog()
        self._send_at = 0
        self._failures = 0
        self._probes = 0

    def take_back(self) -> None:
        """Called when a worker was cancelled, to hand what it had taken to the next one."""
        self._due |= self._sending
        self._sent |= self._checking
        self._sending = Backlog()
        self._checking = Backlog()
        self._is_untried = True
        self._send_at = 0

    # Sending

    @property
    def next_send(self) -> float:
        """When to purge next. A purge of nothing tries the settings alone."""
        return self._send_at if self._due or self.error or self._is_untried else math.inf

    def take_due(self) -> Backlog:
        """The taker must call `purged_as`."""
        self._sending = self._due
        self._due = Backlog()
        self._is_untried = False
        return self._sending

    def purged_as(self, progress: PurgeProgress) -> None:
        sending = self._sending
        self._sending = Backlog()
        self._due |= progress.left
        if progress.purged:
            done = Backlog(sending.keys, sending.prefixes)
            samples = progress.samples.samples
            done.samples = {k: f for k, f in samples.items() if not progress.left.covers(k)}
            self._sent |= done
        self.error = progress.error
        self.purged += progress.purged
        self._failures = self._failures + 1 if progress.error else 0
        self._paths_of_pass += progress.purged
        pause = _RETRIES.pause(self._failures)
        if self.can_fold and self._paths_of_pass > self.most_paths:
            # A stream of uploads then costs a few folders a pass, and not one each.
            self._overdrafts += 1
            pause = max(pause, BackOff(first=2, longest=self.interval).pause(self._overdrafts))
        self._send_at = time.monotonic() + pause

    # Checking

    @property
    def next_check(self) -> float:
        return self._check_at if self._sent else math.inf

    def take_samples(self) -> Samples:
        """The keys that stand for all that was sent. The taker must call `checked_as`."""
        self._checking = self._sent
        self._sent = Backlog()
        return self._checking.chosen_samples()

    def checked_as(self, check: EdgeCheck) -> None:
        checking = self._checking
        self._checking = Backlog()
        if check.checked or check.unreadable or not self.last_check:
            self.last_check = check
        self._check_at = time.monotonic() + _BETWEEN_CHECKS
        if check.stale:
            if not self._doubted:
                self._schedule_probe()
            stale = {key: checking.samples[key] for key in check.stale}
            self._doubted |= Backlog(checking.keys, checking.prefixes, stale)
        elif not self._doubted:
            self._probes = 0
        known = self._stale | check.stale
        self._stale = {key: known[key] for key in self._doubted.samples if key in known}

    # Probing, while the edge is stale

    @property
    def next_probe(self) -> float:
        return self._probe_at if self._doubted else math.inf

    def probe(self) -> Backlog:
        """One stale key to purge again, to learn whether a purge works by now."""
        key = sorted(self._doubted.samples)[self._probes % len(self._doubted.samples)]
        return Backlog([key], samples={key: self._doubted.samples[key]})

    def probed_as(self, *, is_fresh: bool) -> None:
        """If the probe has helped, all the doubted keys are purged again."""
        self._schedule_probe()
        if is_fresh:
            self._due |= self._doubted
            self._doubted = Backlog()

    def _schedule_probe(self) -> None:
        self._probes += 1
        self._probe_at = time.monotonic() + _PROBES.pause(self._probes)
