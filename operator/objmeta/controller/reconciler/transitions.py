"""What each event makes of a policy's status. Pure, but for the times in conditions."""

from collections.abc import Iterable
from typing import NamedTuple

from objmeta.controller import conditions
from objmeta.controller.conditions import StatusEditor
from objmeta.controller.reconciler import events
from objmeta.controller.reconciler.events import INVALIDATES, Event, Invalidates, InvalidationReason
from objmeta.controller.reconciler.planning import ReconcileInputs
from objmeta.engine.claims import RivalsChanged
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.reports import to_finding, to_tally
from objmeta.policy.fields import quoted
from objmeta.policy.status import MAX_FINDINGS, Counts, Finding, Progress, Report, Schedule, Status
from objmeta.policy.text import printable
from objmeta.stores.errors import SpecError


class Context(NamedTuple):
    inputs: ReconcileInputs
    now: float
    rules: int = 0  # how many the spec has
    note: str | None = None  # for the conditions' messages


class Transition(NamedTuple):
    status: Status
    announcements: list[conditions.Event]
    doubt: InvalidationReason | None  # that follows from the event


def after(before: Status, event: Event, context: Context) -> Transition:
    status, (inputs, now, rules, note) = copy_of(before), context
    editor, schedule, progress = (
        StatusEditor(status, inputs.generation),
        status.schedule,
        status.progress,
    )
    assert schedule
    told: list[conditions.Event | None] = []
    doubt = None
    match event:
        case InvalidationReason():
            _void(status, schedule, INVALIDATES[event], now)
        case events.Requested(request):
            # The watch, lists and reads overtake each other, so an earlier one can come again.
            earlier = status.last_handled_reconcile_at, progress and progress.request
            if not (schedule.request and request in earlier):
                schedule.request = request
        case events.CrdSeen(missing):
            told.append(editor.crd_seen(missing))
        case events.SpecRefused(error):
            told += editor.warned(()), editor.stopped(error, Tally(), None)
            status.last_handled_reconcile_at, doubt = inputs.request, InvalidationReason.STALLED
        case events.Suspended(warnings):
            told += editor.warned(warnings), editor.suspended()
            if inputs.request != status.last_handled_reconcile_at:
                status.last_handled_reconcile_at, doubt = (
                    inputs.request,
                    InvalidationReason.REQUEST_TAKEN,
                )
        case events.AccessChecked():
            schedule.secret_version = inputs.secret_version
        case events.PassStarted(pass_id, request, resumed):
            status.progress = resumed or Progress(generation=inputs.generation, request=request)
            schedule.pass_id, schedule.secret_version = pass_id, inputs.secret_version
            schedule.retry_keys = []
            if not (resumed or inputs.is_beside_job):
                schedule.missed_keys_at = None
            if editor.is_new_generation or request != status.last_handled_reconcile_at:
                editor.started()
        case events.RotationDue():
            schedule.rotated_at = now
        case events.Checkpointed(checkpoint, message, _):
            elders = progress.elders if progress else None
            editor.progressed(checkpoint.model_copy(update={"elders": elders}), message)
        case events.LossSeen(result):
            status.findings = _merged(status.findings or (), [result])
        case events.PassEnded(tally, request, retry_keys, warnings):
            told += editor.warned(warnings), editor.finished(tally, note, rules)
            status.last_handled_reconcile_at, schedule.is_surveyed = request, True
            schedule.pass_ended_at = schedule.tried_at = now
            schedule.retry_keys = retry_keys or []
            schedule.failures = 0 if retry_keys == [] else schedule.failures + 1
        case events.PassStopped(error, tally, request, warnings):
            if editor.is_new_generation:
                told.append(editor.warned(warnings))
            if tally.findings:
                lasting = (f for f in status.findings or () if _outline(f).needs_a_person)
                status.findings = _merged(lasting, tally.findings)
            told.append(editor.stopped(error, Tally(), None))
            # A request from before a loss is no sign that a person has looked at it.
            is_loss = editor.has_lost_fields
            status.last_handled_reconcile_at = inputs.request if is_loss else request
            schedule.secret_version, schedule.tried_at = inputs.secret_version, now
            schedule.failures, schedule.retry_keys = schedule.failures + 1, []
            doubt = InvalidationReason.STALLED if isinstance(error, SpecError) else None
        case events.JobStarted(name, request, _, purges):
            schedule.job_purges = purges
            started = Progress(generation=inputs.generation, request=request, job=name)
            started.elders, schedule.rotated_at = sorted(inputs.holders) or None, now
            editor.progressed(started, f"starting the Job {name}")
        case events.JobEnded(kept, _, unsettled_slots) if progress:
            status.progress = Progress(generation=progress.generation, request=progress.request)
            schedule.kept_job, schedule.is_surveyed = kept, True
            doubt = InvalidationReason.JOB_ABANDONED if unsettled_slots is None else None
        case events.KeyDone():
            told.append(_key_done(editor, schedule, event, context))
        case RivalsChanged(elders, holders):
            if progress and progress.elders:
                progress.elders = sorted(holders.intersection(progress.elders)) or None
            has_given_way = progress or not status.objects or status.objects.skipped
            if not elders.issuperset(schedule.elders or ()) and (has_given_way or inputs.has_keys):
                doubt = InvalidationReason.RIVAL_GONE
            schedule.elders = sorted(elders) or None
    if schedule.request == status.last_handled_reconcile_at:
        schedule.request = None
    return Transition(status, [each for each in told if each], doubt)


def copy_of(status: Status) -> Status:
    """Its lists are shared, as they are only ever replaced. A deep copy is too slow."""
    parts = {"schedule": status.schedule, "progress": status.progress}
    return status.model_copy(update={n: part.model_copy() for n, part in parts.items() if part})


def last_tally(status: Status) -> Tally:
    return to_tally(Report(objects=status.objects or Counts(), findings=status.findings or []))


def _void(status: Status, schedule: Schedule, voids: Invalidates, now: float) -> None:
    if Invalidates.CHECKPOINT in voids:
        schedule.is_surveyed, schedule.pass_ended_at = False, 0
        if not (status.progress and status.progress.job):  # A Job is named until it is stopped.
            status.progress = None
    if Invalidates.VERDICT in voids:
        schedule.missed_keys_at = schedule.missed_keys_at or now


def _key_done(
    editor: StatusEditor, schedule: Schedule, event: events.KeyDone, context: Context
) -> conditions.Event | None:
    """The counts change only for a key of which they are known to say "failed"."""
    status, (key, result, failures) = editor.status, event
    shown, is_counted = printable(key, 1024), quoted(key) in schedule.retry_keys
    others = [f for f in status.findings or () if f.key != shown or _outline(f).needs_a_person]
    is_quiet = result and (result.outcome is Outcome.IN_SYNC if is_counted else result.is_settled)
    status.findings = _merged(others, [result] if result and not is_quiet else [])
    if not is_counted or editor.is_new_generation:
        return None
    schedule.tried_at = context.now
    if result and result.is_retried:
        schedule.failures = max(schedule.failures, failures)
        return None
    schedule.retry_keys = [each for each in schedule.retry_keys if each != quoted(key)]
    schedule.failures, tally = schedule.failures if schedule.retry_keys else 0, last_tally(status)
    tally.counts[Outcome.FAILED] -= 1
    tally.counts.update([result.outcome] if result else [])
    announcement = editor.retried(tally, tally, context.note)
    return None if schedule.retry_keys else announcement


def _merged(findings: Iterable[Finding], results: Iterable[Result]) -> list[Finding]:
    """A result replaces its key's finding, unless that needs a person."""
    by_key = {
        (f.key, _outline(f).needs_a_person): f for f in (*findings, *map(to_finding, results))
    }
    return sorted(by_key.values(), key=lambda finding: _outline(finding).urgency)[:MAX_FINDINGS]


def _outline(finding: Finding) -> Result:
    return Result(finding.key, Outcome(finding.outcome), reason=finding.reason)
