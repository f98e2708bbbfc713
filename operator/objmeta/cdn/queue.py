"""The way of an owed purge at one CDN. Pure, but for the clock.

held ─► due ─► sending ─► sent ─► checking ─► forgotten, or doubted
"""

import math
import time
from functools import reduce
from operator import or_
from typing import Protocol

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


class PurgeQueueReader(Protocol):
    can_fold: bool

    @property
    def unsent(self) -> Backlog: ...
    @property
    def paths_left(self) -> int: ...
    @property
    def next_send(self) -> float: ...
    @property
    def next_check(self) -> float: ...
    @property
    def next_probe(self) -> float: ...
    def probe(self) -> Backlog: ...


class PurgeQueue:
    def __init__(self, cdn: Cdn) -> None:
        self.cdn = cdn
        self.can_fold = provider_of(cdn).can_fold
        self._held = Backlog()  # until the pass ends, as only then can its keys be folded
        self._due, self._sending, self._sent, self._checking = (Backlog() for _ in range(4))
        self._doubted = Backlog()  # purged, but the edge was stale. Its samples are the stale.
        self._stale: dict[str, list[Difference]] = {}
        self._paths_of_pass = self._overdrafts = self._failures = self._probes = 0
        self._send_at = self._check_at = self._probe_at = 0.0
        self._is_untried = True
        self.error: StoreError | None = None
        self.verdict: EdgeCheck | None = None  # of the last check

    @property
    def differences(self) -> list[Difference]:
        return [each for key in sorted(self._stale) for each in self._stale[key]]

    @property
    def is_busy(self) -> bool:
        return any((self._held, self._due, self._sending, self._sent, self._checking))

    @property
    def unsent(self) -> Backlog:
        return self._held | self._due | self._sending

    @property
    def owed(self) -> Backlog:
        """All that the edge has not confirmed."""
        return reduce(or_, (self._sent, self._checking, self._doubted), self.unsent)

    @property
    def paths_left(self) -> int:
        return max(1, self.cdn.most_paths - self._paths_of_pass)

    def add(self, key: str, fields: frozenset[str], *, is_of_pass: bool) -> None:
        if key.startswith(self.cdn.folder):
            (self._held if is_of_pass and self.can_fold else self._due).add(key, fields)

    def owe(self, backlog: Backlog) -> None:
        self._due |= backlog.under(self.cdn.folder)

    def end_pass(self) -> None:
        """However it ends."""
        self._due, self._held = self._due | self._held, Backlog()
        self._paths_of_pass = self._overdrafts = 0
        self._send_at = self._send_at if self._failures else 0

    def start_over(self) -> None:
        """After a request: a person may have mended the CDN."""
        self._due, self._doubted = self._due | self._doubted, Backlog()
        self._send_at = self._failures = self._probes = 0

    # Each `take` owes its answer, unless `take_back` comes first.

    def take_back(self) -> None:
        self._due, self._sent = self._due | self._sending, self._sent | self._checking
        self._sending, self._checking = Backlog(), Backlog()
        self._is_untried, self._send_at = True, 0

    @property
    def next_send(self) -> float:
        """An empty backlog tries the settings alone."""
        return self._send_at if self._due or self.error or self._is_untried else math.inf

    def take_due(self) -> Backlog:
        self._sending, self._due, self._is_untried = self._due, Backlog(), False
        return self._sending

    def purged_as(self, receipt: PurgeProgress, interval: float) -> None:
        sending, self._sending = self._sending, Backlog()
        self._due |= receipt.left
        if receipt.purged:
            done = Backlog(sending.keys, sending.prefixes)
            samples = receipt.samples.samples
            done.samples = {k: f for k, f in samples.items() if not receipt.left.covers(k)}
            self._sent |= done
        self.error = receipt.error
        self._failures = self._failures + 1 if receipt.error else 0
        self._paths_of_pass += receipt.purged
        pause = _RETRIES.pause(self._failures)
        if self.can_fold and self._paths_of_pass > self.cdn.most_paths:
            # A stream of uploads then costs a few folders a pass, and not one each.
            self._overdrafts += 1
            pause = max(pause, BackOff(first=2, longest=interval).pause(self._overdrafts))
        self._send_at = time.monotonic() + pause

    @property
    def next_check(self) -> float:
        return self._check_at if self._sent else math.inf

    def take_samples(self) -> Samples:
        self._checking, self._sent = self._sent, Backlog()
        return self._checking.chosen_samples()

    def checked_as(self, verdict: EdgeCheck) -> None:
        checking, self._checking = self._checking, Backlog()
        if verdict.checked or verdict.unreadable or not self.verdict:
            self.verdict = verdict
        self._check_at = time.monotonic() + _BETWEEN_CHECKS
        if verdict.stale:
            self._probe_at = self._probe_at if self._doubted else self._next_probe()
            stale = {key: checking.samples[key] for key in verdict.stale}
            self._doubted |= Backlog(checking.keys, checking.prefixes, stale)
        elif not self._doubted:
            self._probes = 0
        known = self._stale | verdict.stale
        self._stale = {key: known[key] for key in self._doubted.samples if key in known}

    @property
    def next_probe(self) -> float:
        return self._probe_at if self._doubted else math.inf

    def probe(self) -> Backlog:
        """One stale key, to learn whether a purge works by now."""
        key = sorted(self._doubted.samples)[self._probes % len(self._doubted.samples)]
        return Backlog([key], samples={key: self._doubted.samples[key]})

    def probed_as(self, *, is_fresh: bool) -> None:
        self._probe_at = self._next_probe()
        if is_fresh:
            self._due, self._doubted = self._due | self._doubted, Backlog()

    def _next_probe(self) -> float:
        self._probes += 1
        return time.monotonic() + _PROBES.pause(self._probes)
