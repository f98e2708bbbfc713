"""Sets a policy's conditions at each point of its life. It is pure, except for the clock."""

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

READY = "Ready"
IN_SYNC = "InSync"
RECONCILING = "Reconciling"
STALLED = "Stalled"
SERVED = "Served"
_ORDER = (READY, IN_SYNC, SERVED, RECONCILING, STALLED, OUTDATED_CRD)
SUSPENDED = "Suspended"
WARNINGS = "PolicyWarnings"


class Event(NamedTuple):
    """A Kubernetes Event to post for the policy."""

    reason: str
    message: str
    warning: bool = False


class Served(NamedTuple):
    """A value of the Served condition, which says whether the CDNs serve what the store has."""

    status: Literal["True", "False", "Unknown"]
    reason: str
    message: str


class StatusEditor:
    """Edits a status in place. A method returns the Event that its change merits, if any."""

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
        """Marks the start of a pass for a new generation or for a requested reconcile.

        A routine pass does not call this, and leaves the conditions alone.
        """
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
        """Records a complete pass. `rules` is the number of rules that the policy has."""
        self.status.rules = tally.usage.counts(rules)
        self.status.last_pass_time = units.rfc_3339(time.time())
        return self.retried(tally, tally, note)

    def retried(self, tally: Tally, latest: Tally, note: str | None) -> Event | None:
        """Sets the counts, findings and conditions after a pass or a retry of some objects.

        `tally` covers the whole pass, and `latest` the part that has just been done.
        """
        report = to_report(tally)
        left = _worst_unsettled(tally)
        self.status.objects = report.objects
        self.status.findings = report.findings
        message = "; ".join(filter(None, (summary(tally), _trouble(tally), note)))
        if left:
            reason = f"Objects{left.title()}"
        elif tally.reverted:
            reason = REVERTED
        else:
            reason = "Succeeded"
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
        """Records a pass that an error ended. The counts stay those of the last complete pass."""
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
        """Records the policy's warnings, which are announced once for each generation.

        Call this before the method that ends a pass, as that marks the generation as observed.
        """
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
        """Sets or removes the OutdatedCRD condition, given the fields that the CRD lacks."""
        if not missing:
            self._remove(OUTDATED_CRD)
            return None
        message = describe(missing)
        if self._set(OUTDATED_CRD, "True", "FieldsMissing", message):
            return Event(OUTDATED_CRD, message, warning=True)
        return None

    def notified(self, report: Notified | None) -> Event | None:
        """Records the state of the notifications. Returns an Event when they begin to fail."""
        before = self.status.notifications or Notified()
        self.status.notifications = report
        if report:
            report.last_received_time = report.last_received_time or before.last_received_time
            if report.message and not before.message:
                return Event("NotificationsFailing", report.message, warning=True)
        return None

    def served(self, news: Served | None, urls: Sequence[str]) -> Event | None:
        """Sets the Served condition to `news`.

        Without news, a Fresh or EdgeUnreadable verdict of an earlier operator stands, if it is
        about one of the CDNs at `urls`.
        """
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
        """Updates InSync with what has become known since a pass found every object in sync.

        `so_far` counts the pass under way. `queued` counts the objects in the work queue that were
        read, and are not in sync. `is_overdue` says that a queued key has waited too long.
        """
        status = self.status
        ready = self._get(READY)
        in_sync = self._get(IN_SYNC)
        objects = status.objects
        schedule = status.schedule
        if not (ready and in_sync and objects and schedule) or self.is_new_generation:
            return
        if ready.reason != "Succeeded" or objects.selected > objects.in_sync + objects.corrected:
            return
        under_way = (so_far or to_tally(status.progress)) if status.progress else Tally()
        for tally, source in ((under_way, "so far in this pass"), (queued, "since the last pass")):
            if left := _worst_unsettled(tally):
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
        """Marks the generation as observed, and clears the signs of a running or stalled pass."""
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
        """Sets a condition. Returns whether its value or its reason has changed."""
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


def _worst_unsettled(tally: Tally) -> Outcome | None:
    """Returns the worst outcome that has left an object out of sync, if there is one."""
    unsettled = (Outcome.FAILED, Outcome.SKIPPED, Outcome.DRIFTED)
    return next((outcome for outcome in unsettled if tally.counts[outcome]), None)


def _trouble(tally: Tally) -> str | None:
    """Returns a phrase on the reverted objects, or else on the most urgent finding."""
    if tally.reverted:
        return f"another writer keeps undoing the change to {count_of(tally.reverted, 'object')}"
    first = next(iter(tally.findings), None)
    return f"{printable(first.key, 60)}: {first.reason}" if first and first.reason else None
