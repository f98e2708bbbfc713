"""Decides what to do next for a policy, from its spec, its status and the clock.

The functions are pure. Nothing that is only in memory has a part in them, so a restart changes no
answer.
"""

import zlib
from datetime import datetime
from enum import Enum, auto
from typing import NamedTuple

from objmeta.back_off import BackOff
from objmeta.controller.conditions import READY, STALLED, SUSPENDED, is_stalled
from objmeta.controller.reconciler.invalidation import InvalidationReason
from objmeta.controller.sharding.client import JobSettings
from objmeta.engine.claims.claim_state import ClaimState
from objmeta.engine.outcomes import FIELD_LOST
from objmeta.policy import units
from objmeta.policy.models import Spec
from objmeta.policy.status import Lot, Schedule, Status

_LEAST_JITTERED = 0.9  # the shortest share of the interval that jitter leaves between passes
_BURST = 5.0  # seconds for a flood of keys to end, so that one pass makes up for it all
# These fields of the schedule are kept when an edit changes the spec's basis.
_OUTLAST_AN_EDIT = {
    *("changes", "request", "kept_job", "purges", "job_purges"),
    *("bucket", "location", "counts_in_conflicts", "secret_missing_since"),
}


class Action(Enum):
    """The kinds of step that a reconciler can take."""

    WAIT = auto()
    SUSPEND = auto()  # Record the suspension in the status.
    CHECK = auto()  # Check that a changed Secret works.
    ROUTINE = auto()  # Run a pass that follows an earlier full one.
    FULL = auto()  # Run a first or a requested pass.
    RESUME = auto()  # Resume the pass of `status.progress`.


class Step(NamedTuple):
    """What a reconciler is to do next."""

    action: Action
    # A wait ends at this time. With None, it lasts until an edit, reconcile request or new Secret.
    at: float | None = None
    # If a person has asked for the pass, every object is read, and maxChanges counts afresh.
    is_requested: bool = False


class ReconcileInputs(NamedTuple):
    """What the cluster holds beside the spec and the status."""

    generation: int
    request: str | None  # the latest reconcile request
    secret_version: str | None  # empty if there is no Secret; None if that is not known
    active_rivals: frozenset[str] = frozenset()  # the higher policies that own their fields
    is_beside_job: bool = False  # whether another policy's Job is running
    has_keys: bool = False  # whether the policy's work queue has keys


def next_step(spec: Spec, status: Status, inputs: ReconcileInputs, now: float) -> Step:
    """Decides on the next step. The status must have been through `migrate_status`."""
    schedule = status.schedule
    progress = status.progress
    assert schedule
    is_edited = status.observed_generation != inputs.generation
    is_requested = inputs.request != status.last_handled_reconcile_at
    if spec.suspend:
        return Step(Action.SUSPEND if is_edited or is_requested else Action.WAIT)
    if progress and (progress.job or progress.request == inputs.request):
        return Step(Action.RESUME)  # A running Job ends before a new reconcile request is taken.
    if is_requested:
        return Step(Action.FULL, is_requested=True)
    a_pass = Step(Action.ROUTINE if schedule.is_surveyed else Action.FULL)
    if is_edited:
        return a_pass
    has_new_secret = inputs.secret_version not in (None, schedule.secret_version)
    if is_stalled(status):  # A stall outlasts a restart, which is no sign that a person has looked.
        may_be_back = has_new_secret and schedule.secret_missing_since
        return Step(Action.CHECK if may_be_back else Action.WAIT)
    if schedule.failures and not schedule.retry_keys:
        due = now if has_new_secret else schedule.tried_at + back_off(spec, schedule.failures)
    else:
        due = _pass_time(spec, schedule)
    if schedule.missed_keys_at and not inputs.is_beside_job:
        due = min(due, max(schedule.missed_keys_at, schedule.tried_at) + _BURST)
    if now >= due or progress:
        return a_pass
    return Step(Action.CHECK) if has_new_secret else Step(Action.WAIT, due)


def back_off(spec: Spec, failures: int) -> float:
    """The pause before a failed pass or key is tried again."""
    return BackOff(first=2, longest=units.seconds(spec.interval)).pause(max(failures, 1))


def next_try(spec: Spec, schedule: Schedule, next_pass: float | None) -> float | None:
    """The time of the next pass, or of the next retry of failed keys if that comes first."""
    if not (next_pass and schedule.retry_keys):
        return next_pass
    return min(next_pass, schedule.tried_at + back_off(spec, schedule.failures))


def is_idle(spec: Spec, status: Status, generation: int) -> bool:
    """Whether the policy is suspended, or has no pass under way and owes none."""
    assert status.schedule
    owes_pass = status.schedule.missed_keys_at and not is_stalled(status)
    is_edited = status.observed_generation != generation
    return spec.suspend or not (status.progress or is_edited or owes_pass)


def is_job_outdated(status: Status, inputs: ReconcileInputs) -> bool:
    """Whether there is an edit or a new rival of which the running Job's pods do not know."""
    progress = status.progress
    assert progress
    has_new_rival = not inputs.active_rivals.issubset(progress.elders or ())
    return progress.generation != inputs.generation or has_new_rival


def note_on(spec: Spec, jobs: JobSettings | None) -> str | None:
    """What the status should say of a `parallelism` that is not honoured."""
    if spec.parallelism > 1 and not jobs:
        return "parallelism is ignored, as this installation has Jobs turned off"
    if jobs and spec.parallelism > jobs.max_parallelism:
        return f"parallelism is capped at {jobs.max_parallelism} by this installation"
    return None


def rotation_gap(spec: Spec, schedule: Schedule, now: float) -> float | None:
    """The seconds of the cache's rotation that a pass has to make up for.

    Returns None for a pass that comes early, as after a stop.
    """
    interval = units.seconds(spec.interval)
    gap = now - schedule.rotated_at
    return max(gap, interval) if gap >= _LEAST_JITTERED * interval else None


def stored_claim_state(schedule: Schedule) -> ClaimState:
    return ClaimState(schedule.counts_in_conflicts, schedule.secret_missing_since)


def last_generation(status: Status) -> int:
    """The last generation that the operator has seen, whether or not it got far with it."""
    seen = (condition.observed_generation or 0 for condition in status.conditions)
    return max(0, status.observed_generation, *seen)


def invalidations_of_edit(stored: Status, spec: Spec, edits: int) -> list[InvalidationReason]:
    """The reasons to distrust the stored status, which is `edits` generations behind the spec."""
    was_suspended = any(condition.reason == SUSPENDED for condition in stored.conditions)
    found = {
        InvalidationReason.RULES_CHANGED: stored.schedule and stored.schedule.basis != spec.basis,
        InvalidationReason.EDITS_MISSED: edits > 1,
        InvalidationReason.SUSPENDED: edits and (spec.suspend or was_suspended),
    }
    return [reason for reason, applies in found.items() if applies]


def migrate_status(stored: Status, spec: Spec, generation: int) -> Status:
    """The status as it holds for this spec, whichever spec or release it was written for."""
    status = stored.model_copy(deep=True)
    schedule = status.schedule or _infer_schedule(status, spec, generation)
    if schedule.basis != spec.basis:
        status.progress = status.progress if status.progress and status.progress.job else None
        schedule = Schedule(basis=spec.basis, **schedule.model_dump(include=_OUTLAST_AN_EDIT))
    if schedule.bucket != spec.bucket_digest:
        schedule.bucket = spec.bucket_digest
        schedule.location = None
        schedule.counts_in_conflicts = schedule.secret_missing_since = None
    status.schedule = schedule
    return status


def _pass_time(spec: Spec, schedule: Schedule) -> float:
    """When the next routine pass is due.

    That is up to a tenth of the interval early, so that policies drift apart. A policy with
    maxChanges always waits the whole interval.
    """
    jitter = zlib.crc32((schedule.pass_id or "").encode()) / 2**32
    share = 1 if spec.limits.max_changes is not None else 1 - (1 - _LEAST_JITTERED) * jitter
    return schedule.pass_ended_at + share * units.seconds(spec.interval)


def _infer_schedule(status: Status, spec: Spec, generation: int) -> Schedule:
    """Infers a schedule from a status of the first release, which has none, and edits that status.

    The schedule knows no object, so the next pass reads them all.
    """
    progress = status.progress
    objects = status.objects
    if generation not in (status.observed_generation, progress and progress.generation):
        return Schedule()
    if progress and progress.generation != generation:
        status.progress = progress = None
    ended = (
        datetime.fromisoformat(status.last_pass_time).timestamp() if status.last_pass_time else 0
    )
    ready = next((each for each in status.conditions if each.type == READY), None)
    is_ready = bool(ready and ready.status == "True")
    # The first release tried again after a restart, unless it had stalled for a lost field.
    status.conditions = [
        c for c in status.conditions if c.type != STALLED or c.reason == FIELD_LOST
    ]
    changes = objects.corrected + objects.failed if objects else 0
    return Schedule(
        basis=spec.basis,
        pass_ended_at=ended,
        failures=0 if is_ready else 1,
        changes=[Lot(count=progress.changes_made) if progress else Lot(count=changes, at=ended)],
        bucket=spec.bucket_digest,
        counts_in_conflicts=is_ready or None,
    )
