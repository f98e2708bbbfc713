"""The things that can happen to a policy after which less is known, and what each invalidates.

When in doubt, forget: a needless read costs a request, and a wrong "in sync" costs trust.
"""

from enum import Enum, Flag, auto


class Invalidates(Flag):
    """The parts of a policy's state that can become untrustworthy."""

    CACHE = auto()  # The next pass reads every object.
    CHECKPOINT = auto()  # The next pass starts at the first key, and counts as a full one.
    VERDICT = auto()  # InSync is unknown until a pass has run, which it soon does.


class InvalidationReason(Enum):
    """Why a part of a policy's state can no longer be trusted."""

    RULES_CHANGED = auto()
    EDITS_MISSED = auto()  # Any of the missed generations may have been a suspension.
    SUSPENDED = auto()
    STALLED = auto()
    REQUEST_TAKEN = auto()  # A person has asked for a pass, with the annotation.
    JOB_ABANDONED = auto()
    BUCKET_MOVED = auto()  # Other credentials lead to another bucket of the same name.
    KEYS_LOST = auto()  # Notified keys were lost, and nobody knows which.
    RIVAL_JOB = auto()  # Another policy's Job has begun or ended.
    KEYS_DROPPED = auto()  # The work queue has overflowed. The cache had forgotten its keys.
    RIVAL_GONE = auto()  # A higher policy may have left fields to this one.


INVALIDATES = {
    InvalidationReason.RULES_CHANGED: Invalidates.CACHE | Invalidates.CHECKPOINT,
    InvalidationReason.EDITS_MISSED: Invalidates.CACHE | Invalidates.CHECKPOINT,
    InvalidationReason.SUSPENDED: Invalidates.CACHE | Invalidates.CHECKPOINT,
    InvalidationReason.STALLED: Invalidates.CACHE | Invalidates.CHECKPOINT,
    InvalidationReason.REQUEST_TAKEN: Invalidates.CACHE | Invalidates.CHECKPOINT,
    InvalidationReason.JOB_ABANDONED: Invalidates.CACHE | Invalidates.CHECKPOINT,
    InvalidationReason.BUCKET_MOVED: Invalidates.CACHE
    | Invalidates.CHECKPOINT
    | Invalidates.VERDICT,
    InvalidationReason.KEYS_LOST: Invalidates.CACHE | Invalidates.VERDICT,
    InvalidationReason.RIVAL_JOB: Invalidates.CACHE | Invalidates.VERDICT,
    InvalidationReason.KEYS_DROPPED: Invalidates.VERDICT,
    InvalidationReason.RIVAL_GONE: Invalidates.VERDICT,
}
