"""What a policy's status says at each point of its life. Pure, but for the clock."""

import time
from collections.abc import Sequence
from typing import Literal, NamedTuple

from objmeta.controller.kube.schema import OUTDATED_CRD, describe
from objmeta.engine.outcomes import FIELD_LOST, REVERTED, Outcome, Tally
from objmeta.engine.reports import summary, to_report, to_tally
from objmeta.policy import units
from objmeta.policy.status import MAX_WARNINGS, Condition, Notified, Progress, Status
from objmeta.policy.text import count_of, printable
from objmeta.stores.errors import SpecError, StoreError

READY, IN_SYNC, RECONCILING, STALLED = "Ready", "InSync", "Reconciling", "Stalled"
SERVED = "Served"
_ORDER = (READY, IN_SYNC, SERVED, RECONCILING, STALLED, OUTDATED_CRD)
SUSPENDED, WARNINGS = "Suspended", "PolicyWarnings"


class Event(NamedTuple):
    reason: str
    message: str
    warning: bool = False


class Served(NamedTuple):
    status: Literal["True", "False", "Unknown"]
    reason: str
    message: str


class StatusEditor:
    """Edits a status in place. Methods that end a pass return the event it merits, if any."""

    def __init__(self, status: Status, generation: int) -> None:
        self.status = status
        self._generation = generation
        self._has_announced = False

    @property
    def is_new_generation(self) -> bool:
        return self.status.observed_generation != self._generation

    @property
    def is_stalled(self) -> bool:
        return is_stalled(self.status)

    @property
    def is_reconciling(self) -> bool:
        return self._get(RECONCILING) is not None

    @property
    def has_lost_fields(self) -> bool:
        stalled = self._get(STALLED)
        return stalled is not None and stalled.reason == FIELD_LOST

    def started(self, message: str = "reading every selected object") -> None:
        """For a new generation or a request. A routine pass leaves the conditions alone."""
        self._remove(STALLED)
        self._set(RECONCILING, "True", "Progressing", message)
        if self.is_new_generation:
            self._set(READY, "Unknown", "Progressing", message)
            self._set(IN_SYNC, "Unknown", "Progressing", message)

    def progressed(self, progress: Progress, message: str) -> None:
        self.status.progress = progress
        if self.is_reconciling:
            self.started(message)

    def finished(self, tally: Tally, note: str | None, rules: int = 0) -> Event | None:
        self.status.rules = tally.usage.counts(rules)
        self.status.last_pass_time = units.rfc_3339(time.time())
        return self.retried(tally, tally, note)

    def retried(self, tally: Tally, latest: Tally, note: str | None) -> Event | None:
        """`tally` is of the whole pass, and `latest` of the part that has just been done."""
        report, left = to_report(tally), _left(tally)
        self.status.objects, self.status.findings = report.objects, report.findings
        message = "; ".join(filter(None, (summary(tally), _trouble(tally), note)))
        reason = f"Objects{left.title()}" if left else REVERTED if tally.reverted else "Succeeded"
        self._settle()
        failed = left is Outcome.FAILED
        changed = self._set(
            READY, "False" if failed else "True", reason if failed else "Succeeded", message
        )
        changed |= self._set(IN_SYNC, "False" if left else "True", reason, message)
        if latest.counts[Outcome.CORRECTED] and not (failed or tally.reverted):
            return Event("Corrected", message)
        if changed or latest.counts[Outcome.CORRECTED]:
            return Event(reason, message, warning=reason != "Succeeded")
        return None

    def stopped(self, error: StoreError, tally: Tally, progress: Progress | None) -> Event | None:
        """The counts stay those of the last complete pass."""
        self._settle()
        self.status.progress = progress
        if tally.findings:
            self.status.findings = to_report(tally).findings
        if isinstance(error, SpecError):
            self._set(STALLED, "True", error.reason, error.message)
        self._set(IN_SYNC, "Unknown", error.reason, "the last pass did not finish")
        changed = self._set(READY, "False", error.reason, error.message)
        return Event(error.reason, error.message, warning=True) if changed else None

    def warned(self, warnings: Sequence[str]) -> Event | None:
        """Before the method that ends a pass. A generation's warnings are announced once."""
        is_news = self.is_new_generation or not (self.status.warnings or self._has_announced)
        self.status.warnings = list(warnings[:MAX_WARNINGS]) or None
        if not (warnings and is_news):
            return None
        self._has_announced = True
        more = f" (and {len(warnings) - 1} more in status.warnings)" if warnings[1:] else ""
        return Event(WARNINGS, warnings[0] + more, warning=True)

    def suspended(self) -> Event | None:
        # Any Ready but True would keep a Flux Kustomization waiting for a pass that never comes.
        ready = self._get(READY)
        reason = ready.reason if ready and ready.status == "True" else SUSPENDED
        self._set(READY, "True", reason, "suspended")
        self._settle()
        changed = self._set(IN_SYNC, "Unknown", SUSPENDED, "no passes run while suspended")
        return Event(SUSPENDED, "no passes run while suspended") if changed else None

    def crd_seen(self, missing: frozenset[str]) -> Event | None:
        if not missing:
            self._remove(OUTDATED_CRD)
        elif self._set(OUTDATED_CRD, "True", "FieldsMissing", message := describe(missing)):
            return Event(OUTDATED_CRD, message, warning=True)
        return None

    def notified(self, report: Notified | None) -> Event | None:
        before, self.status.notifications = self.status.notifications or Notified(), report
        if report:
            report.last_received_time = report.last_received_time or before.last_received_time
            if report.message and not before.message:
                return Event("NotificationsFailing", report.message, warning=True)
        return None

    def served(self, news: Served | None, urls: Sequence[str]) -> Event | None:
        """With no news, the verdict of an earlier operator stands, if it is of these CDNs."""
        old = self._get(SERVED)
        if not news and old and old.reason in ("Fresh", "EdgeUnreadable"):
            is_ours = any(url.rstrip("/") in old.message for url in urls)
            news = Served(old.status, old.reason, old.message) if is_ours else None
        if not news:
            self._remove(SERVED)
        elif self._set(SERVED, *news) and news.status == "False":
            return Event(news.reason, news.message, warning=True)
        return None

    def reconsider(self, so_far: Tally | None, queued: Tally, *, is_overdue: bool) -> None:
        """A pass that found all in sync has the last word only until more is known.

        `queued` is of the objects in the work queue that were read, and are not in sync.
        """
        status, ready, in_sync = self.status, self._get(READY), self._get(IN_SYNC)
        objects, schedule = status.objects, status.schedule
        if not (ready and in_sync and objects and schedule) or self.is_new_generation:
            return
        if ready.reason != "Succeeded" or objects.selected > objects.in_sync + objects.corrected:
            return
        under_way = (so_far or to_tally(status.progress)) if status.progress else Tally()
        for tally, source in ((under_way, "so far in this pass"), (queued, "since the last pass")):
            if left := _left(tally):
                message = "; ".join(filter(None, (f"{source}, {summary(tally)}", _trouble(tally))))
                self._set(IN_SYNC, "False", f"Objects{left.title()}", message)
                return
        if schedule.missed_keys_at:
            self._set(
                IN_SYNC, "Unknown", "PassPending", "objects may have changed since the last pass"
            )
        elif is_overdue:
            self._set(
                IN_SYNC, "Unknown", "KeysWaiting", "objects that have changed wait to be read"
            )
        elif in_sync.status != "True" and (status.progress or not schedule.pass_ended_at):
            self._set(IN_SYNC, "Unknown", "Progressing", "a pass is under way")
        elif in_sync.status != "True":
            self._set(IN_SYNC, "True", "Succeeded", ready.message)

    def _settle(self) -> None:
        self.status.observed_generation = self._generation
        self.status.progress = None
        self._remove(RECONCILING, STALLED)

    def _get(self, kind: str) -> Condition | None:
        return next((each for each in self.status.conditions if each.type == kind), None)

    def _remove(self, *kinds: str) -> None:
        self.status.conditions = [each for each in self.status.conditions if each.type not in kinds]

    def _set(
        self, kind: str, value: Literal["True", "False", "Unknown"], reason: str, message: str
    ) -> bool:
        """Returns whether the value or the reason has changed."""
        old = self._get(kind)
        since = (
            old.last_transition_time if old and old.status == value else units.rfc_3339(time.time())
        )
        new = Condition(
            type=kind,
            status=value,
            reason=reason,
            message=printable(message, 2048),
            last_transition_time=since,
            observed_generation=self._generation,
        )
        by_kind = {each.type: each for each in self.status.conditions} | {kind: new}
        self.status.conditions = [by_kind[each] for each in _ORDER if each in by_kind]
        return old is None or (old.status, old.reason) != (value, reason)


def is_stalled(status: Status) -> bool:
    return any(condition.type == STALLED for condition in status.conditions)


def _left(tally: Tally) -> Outcome | None:
    unsettled = (Outcome.FAILED, Outcome.SKIPPED, Outcome.DRIFTED)
    return next((outcome for outcome in unsettled if tally.counts[outcome]), None)


def _trouble(tally: Tally) -> str | None:
    if tally.reverted:
        return f"another writer keeps undoing the change to {count_of(tally.reverted, 'object')}"
    first = next(iter(tally.findings), None)
    return f"{printable(first.key, 60)}: {first.reason}" if first and first.reason else None
