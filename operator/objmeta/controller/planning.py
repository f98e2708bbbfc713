"""What to do next for a policy, from its spec, its status and the clock. Pure.

Nothing that is only in memory has a part in it, so a restart changes no answer.
"""

import zlib
from datetime import datetime
from enum import Enum, auto
from typing import NamedTuple

from objmeta.controller.conditions import READY, STALLED
from objmeta.engine.outcomes import FIELD_LOST
from objmeta.engine.standing import Standing
from objmeta.policy import units
from objmeta.policy.models import Spec
from objmeta.policy.status import Lot, Schedule, Status

_LEAST_JITTERED = 0.9
_BURST = 5.0  # seconds for a flood of keys to end, so that one pass makes up for it all
_OUTLAST_AN_EDIT = {
    "changes",
    *("bucket", "location", "counts_in_conflicts", "secret_missing_since"),
}


class Action(Enum):
    WAIT = auto()
    SUSPEND = auto()  # say so in the status
    CHECK = auto()  # that a changed Secret works
    RETRY = auto()  # the failed keys
    ROUTINE = auto()
    FULL = auto()
    RESUME = auto()  # the pass of `status.progress`


class Step(NamedTuple):
    action: Action
    at: float | None = None  # the end of a wait; None is until an edit, a request or a new Secret
    is_requested: bool = False  # by a person, so all is read, and maxChanges counts afresh


class Wishes(NamedTuple):
    """What the cluster holds beside the spec and the status."""

    generation: int
    request: str | None
    secret_version: str | None  # empty if there is no Secret; None if that is not known


def next_step(spec: Spec, status: Status, wishes: Wishes, now: float) -> Step:
    """For a status that `taken_up` has been through."""
    schedule, progress = status.schedule, status.progress
    assert schedule
    is_edited = status.observed_generation != wishes.generation
    is_requested = wishes.request != status.last_handled_reconcile_at
    if spec.suspend:
        return Step(Action.SUSPEND if is_edited or is_requested else Action.WAIT)
    if progress and (progress.job or progress.request == wishes.request):
        return Step(Action.RESUME)  # A running Job is seen through before a new request.
    if is_requested:
        return Step(Action.FULL, is_requested=True)
    a_pass = Step(Action.ROUTINE if schedule.is_surveyed else Action.FULL)
    if is_edited:
        return a_pass
    if any(condition.type == STALLED for condition in status.conditions):
        return Step(Action.WAIT)  # Our restart is no sign that a person has looked.
    pass_at = _pass_time(spec, schedule)
    has_new_secret = wishes.secret_version not in (None, schedule.secret_version)
    if not schedule.failures:
        if now >= pass_at:
            return a_pass
        return Step(Action.CHECK) if has_new_secret else Step(Action.WAIT, pass_at)
    back_off = min(2.0 ** min(schedule.failures, 30), units.seconds(spec.interval))
    retry_at = now if has_new_secret else schedule.tried_at + back_off
    if not schedule.retry_keys:
        return a_pass if now >= retry_at else Step(Action.WAIT, retry_at)
    if now >= pass_at:
        return a_pass
    return Step(Action.RETRY) if now >= retry_at else Step(Action.WAIT, min(pass_at, retry_at))


def rotation_gap(spec: Spec, schedule: Schedule, now: float) -> float | None:
    """The seconds that a pass has to make up for. None for an early one, as after a stop."""
    interval, gap = units.seconds(spec.interval), now - schedule.rotated_at
    return max(gap, interval) if gap >= _LEAST_JITTERED * interval else None


def standing_in(schedule: Schedule) -> Standing:
    return Standing(schedule.counts_in_conflicts, schedule.secret_missing_since)


def taken_up(stored: Status, spec: Spec, generation: int, now: float) -> Status:
    """The status as it holds for this spec, whichever spec or release it was written for."""
    status = stored.model_copy(deep=True)
    schedule = status.schedule or _inferred(status, spec, generation)
    if schedule.is_taking_keys:
        schedule.is_taking_keys, schedule.missed_keys_at = False, schedule.missed_keys_at or now
    progress = status.progress
    has_lost_job = bool(progress and progress.job and progress.generation != generation)
    if schedule.basis != spec.basis or has_lost_job:
        status.progress = None
        lasting = schedule.model_dump(include=_OUTLAST_AN_EDIT)
        schedule = Schedule(basis=spec.basis, **lasting)
    if schedule.bucket != spec.bucket_digest:
        schedule.bucket, schedule.location = spec.bucket_digest, None
        schedule.counts_in_conflicts = schedule.secret_missing_since = None
    status.schedule = schedule
    return status


def _pass_time(spec: Spec, schedule: Schedule) -> float:
    """Up to a tenth early, so that policies drift apart; but not with maxChanges."""
    luck = zlib.crc32((schedule.pass_id or "").encode()) / 2**32
    share = 1 if spec.limits.max_changes is not None else 1 - (1 - _LEAST_JITTERED) * luck
    due = schedule.pass_ended_at + share * units.seconds(spec.interval)
    return min(due, schedule.missed_keys_at + _BURST) if schedule.missed_keys_at else due


def _inferred(status: Status, spec: Spec, generation: int) -> Schedule:
    """From a status of the first release, which has none. It knows no object, so all are read."""
    progress, objects = status.progress, status.objects
    if generation not in (status.observed_generation, progress and progress.generation):
        return Schedule()
    if progress and progress.generation != generation:
        status.progress = progress = None
    ended = (
        datetime.fromisoformat(status.last_pass_time).timestamp() if status.last_pass_time else 0
    )
    ready = next((each for each in status.conditions if each.type == READY), None)
    is_ready = bool(ready and ready.status == "True")
    # It tried every other stall again after a restart.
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
