"""What each thing that happens to a policy makes of its status. It does no I/O.

`StatusEditor` words the conditions. This module keeps the schedule and the findings beside them.
"""

from collections.abc import Iterable, Sequence

from objmeta.controller.conditions import Event, StatusEditor
from objmeta.controller.reconciler.invalidation import Invalidates
from objmeta.controller.reconciler.planning import ReconcileInputs
from objmeta.engine.claims.observer import Rivals
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.reports import to_finding, to_tally
from objmeta.policy.fields import quoted
from objmeta.policy.status import MAX_FINDINGS, Counts, Finding, KeySet, Progress, Report, Status
from objmeta.policy.text import printable
from objmeta.stores.errors import SpecError, StoreError


class StatusUpdate:
    """Changes a status in place, and collects the Kubernetes events that the change merits."""

    def __init__(self, status: Status, inputs: ReconcileInputs, now: float) -> None:
        assert status.schedule
        self._status = status
        self._schedule = status.schedule
        self._editor = StatusEditor(status, inputs.generation)
        self._inputs = inputs
        self._now = now
        self.events: list[Event | None] = []

    def finish(self) -> None:
        """Called after each update, to drop a request that is now handled."""
        if self._schedule.request == self._status.last_handled_reconcile_at:
            self._schedule.request = None

    def invalidate(self, parts: Invalidates) -> None:
        schedule = self._schedule
        if Invalidates.CHECKPOINT in parts:
            schedule.is_surveyed = False
            schedule.pass_ended_at = 0
            progress = self._status.progress
            if not (progress and progress.job):  # A Job stays in the status until it is stopped.
                self._status.progress = None
        if Invalidates.VERDICT in parts:
            schedule.missed_keys_at = schedule.missed_keys_at or self._now

    # What the cluster shows

    def note_request(self, request: str) -> None:
        # The watch, lists and reads overtake each other, so an earlier request can come again.
        progress = self._status.progress
        earlier = self._status.last_handled_reconcile_at, progress and progress.request
        if not (self._schedule.request and request in earlier):
            self._schedule.request = request

    def note_crd(self, missing_fields: frozenset[str]) -> None:
        self.events.append(self._editor.crd_seen(missing_fields))

    def refuse_spec(self, error: SpecError) -> None:
        self.events.append(self._editor.warned(()))
        self.events.append(self._editor.stopped(error, Tally(), None))
        self._status.last_handled_reconcile_at = self._inputs.request

    def suspend(self, warnings: Sequence[str]) -> None:
        self.events.append(self._editor.warned(warnings))
        self.events.append(self._editor.suspended())
        self._status.last_handled_reconcile_at = self._inputs.request

    def note_access_checked(self) -> None:
        self._schedule.secret_version = self._inputs.secret_version

    def note_rivals(self, rivals: Rivals) -> bool:
        """Returns True if a higher policy has gone to which this one may have given way."""
        status = self._status
        progress = status.progress
        if progress and progress.elders:
            progress.elders = sorted(rivals.active.intersection(progress.elders)) or None
        is_one_gone = not rivals.higher.issuperset(self._schedule.elders or ())
        self._schedule.elders = sorted(rivals.higher) or None
        may_have_given_way = progress or not status.objects or status.objects.skipped
        return is_one_gone and bool(may_have_given_way or self._inputs.has_keys)

    # Passes

    def start_pass(self, pass_id: str, request: str | None, resumed: Progress | None) -> None:
        schedule = self._schedule
        inputs = self._inputs
        self._status.progress = resumed or Progress(generation=inputs.generation, request=request)
        schedule.pass_id = pass_id
        schedule.secret_version = inputs.secret_version
        schedule.retry_keys = []
        if not (resumed or inputs.is_beside_job):
            schedule.missed_keys_at = None
        if self._editor.is_new_generation or request != self._status.last_handled_reconcile_at:
            self._editor.started()

    def note_rotation(self) -> None:
        self._schedule.rotated_at = self._now

    def checkpoint(self, progress: Progress, message: str) -> None:
        before = self._status.progress
        higher_policies = before.elders if before else None
        self._editor.progressed(progress.model_copy(update={"elders": higher_policies}), message)

    def note_loss(self, result: Result) -> None:
        self._status.findings = _merged(self._status.findings or (), [result])

    def end_pass(
        self,
        tally: Tally,
        request: str | None,
        retry_keys: list[str] | None,
        warnings: Sequence[str],
        *,
        note: str | None,
        rule_count: int,
    ) -> None:
        schedule = self._schedule
        self.events.append(self._editor.warned(warnings))
        self.events.append(self._editor.finished(tally, note, rule_count))
        self._status.last_handled_reconcile_at = request
        schedule.is_surveyed = True
        schedule.pass_ended_at = self._now
        schedule.tried_at = self._now
        schedule.retry_keys = retry_keys or []
        schedule.failures = 0 if retry_keys == [] else schedule.failures + 1

    def stop_pass(
        self, error: StoreError, tally: Tally, request: str | None, warnings: Sequence[str]
    ) -> None:
        status = self._status
        schedule = self._schedule
        if self._editor.is_new_generation:
            self.events.append(self._editor.warned(warnings))
        if tally.findings:
            lasting = (each for each in status.findings or () if _as_result(each).needs_a_person)
            status.findings = _merged(lasting, tally.findings)
        self.events.append(self._editor.stopped(error, Tally(), None))
        # A request from before a loss is no sign that a person has looked at it.
        is_loss = self._editor.has_lost_fields
        status.last_handled_reconcile_at = self._inputs.request if is_loss else request
        schedule.secret_version = self._inputs.secret_version
        schedule.tried_at = self._now
        schedule.failures += 1
        schedule.retry_keys = []

    # Jobs

    def start_job(self, name: str, request: str | None, purges: KeySet | None) -> None:
        self._schedule.job_purges = purges
        self._schedule.rotated_at = self._now
        progress = Progress(generation=self._inputs.generation, request=request, job=name)
        progress.elders = sorted(self._inputs.active_rivals) or None
        self._editor.progressed(progress, f"starting the Job {name}")

    def end_job(self, kept_job: str | None) -> None:
        progress = self._status.progress
        if progress:
            self._status.progress = Progress(
                generation=progress.generation, request=progress.request
            )
            self._schedule.kept_job = kept_job
            self._schedule.is_surveyed = True

    # Keys of the work queue

    def finish_key(self, key: str, result: Result | None, failures: int, note: str | None) -> None:
        """Updates the key's finding. The counts change only if they have it as failed."""
        status = self._status
        schedule = self._schedule
        is_counted = quoted(key) in schedule.retry_keys
        shown_key = printable(key, 1024)
        others = [
            finding
            for finding in status.findings or ()
            if finding.key != shown_key or _as_result(finding).needs_a_person
        ]
        is_quiet = result and (
            result.outcome is Outcome.IN_SYNC if is_counted else result.is_settled
        )
        status.findings = _merged(others, [result] if result and not is_quiet else [])
        if not is_counted or self._editor.is_new_generation:
            return
        schedule.tried_at = self._now
        if result and result.is_retried:
            schedule.failures = max(schedule.failures, failures)
            return
        schedule.retry_keys = [each for each in schedule.retry_keys if each != quoted(key)]
        tally = last_tally(status)
        tally.counts[Outcome.FAILED] -= 1
        if result:
            tally.counts[result.outcome] += 1
        event = self._editor.retried(tally, tally, note)
        if not schedule.retry_keys:
            schedule.failures = 0
            self.events.append(event)


def copy_of(status: Status) -> Status:
    """The copy shares the status's lists, which are only ever replaced. A deep copy is too slow."""
    parts = {"schedule": status.schedule, "progress": status.progress}
    return status.model_copy(update={n: part.model_copy() for n, part in parts.items() if part})


def last_tally(status: Status) -> Tally:
    """The counts and findings of the last complete pass."""
    return to_tally(Report(objects=status.objects or Counts(), findings=status.findings or []))


def _merged(findings: Iterable[Finding], results: Iterable[Result]) -> list[Finding]:
    """A result replaces its key's finding, unless that finding needs a person."""
    by_key = {
        (each.key, _as_result(each).needs_a_person): each
        for each in (*findings, *map(to_finding, results))
    }
    return sorted(by_key.values(), key=lambda finding: _as_result(finding).urgency)[:MAX_FINDINGS]


def _as_result(finding: Finding) -> Result:
    return Result(finding.key, Outcome(finding.outcome), reason=finding.reason)
