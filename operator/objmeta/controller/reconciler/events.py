"""All that can happen to a policy, and what each event voids."""

from collections.abc import Sequence
from enum import Enum, Flag, auto
from typing import NamedTuple

from objmeta.cdn.backlog import Backlog
from objmeta.controller.notifications.inbox import InboxEvent
from objmeta.controller.reconciler.purges import PurgeEvent
from objmeta.engine.claims import RivalsChanged, RivalWrites
from objmeta.engine.memory.cache import CacheEvent, Surveyed
from objmeta.engine.outcomes import Result, Tally
from objmeta.policy.status import KeySet, Progress
from objmeta.stores.errors import SpecError, StoreError


class Invalidates(Flag):
    CACHE = auto()
    CHECKPOINT = auto()  # and that a full pass has been made
    VERDICT = auto()  # InSync is unknown until a pass has run, which it soon does


class InvalidationReason(Enum):
    """An event after which less is known."""

    RULES_CHANGED = auto()
    EDITS_MISSED = auto()  # any of which may have been a suspension
    SUSPENDED = auto()
    STALLED = auto()
    REQUEST_TAKEN = auto()
    JOB_ABANDONED = auto()
    BUCKET_MOVED = auto()
    KEYS_LOST = auto()  # and nobody knows which
    RIVAL_JOB = auto()  # begins or ends
    KEYS_DROPPED = auto()  # from the work queue, where the cache had forgotten them
    RIVAL_GONE = auto()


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


class Requested(NamedTuple):
    request: str


class SecretSeen(NamedTuple):
    version: str | None


class CrdSeen(NamedTuple):
    missing: frozenset[str]


class SpecRefused(NamedTuple):
    error: SpecError


class Suspended(NamedTuple):
    warnings: Sequence[str]


class AccessChecked(NamedTuple):
    pass


class PassStarted(NamedTuple):
    pass_id: str
    request: str | None
    resumed: Progress | None


class RotationDue(NamedTuple):
    pass


class Checkpointed(NamedTuple):
    progress: Progress
    message: str
    so_far: Tally  # with the objects past the checkpoint, which one slow key can hold back


class LossSeen(NamedTuple):
    """Or a write that nobody can vouch for."""

    result: Result


class PassEnded(NamedTuple):
    tally: Tally
    request: str | None
    retry_keys: list[str] | None  # percent-encoded; None if only a pass can retry them
    warnings: Sequence[str]


class PassStopped(NamedTuple):
    error: StoreError
    tally: Tally
    request: str | None
    warnings: Sequence[str] = ()


class JobStarted(NamedTuple):
    name: str
    request: str | None
    surveyed: Surveyed
    purges: KeySet | None = None  # all that it may write, if a CDN is to hear of that


class JobEnded(NamedTuple):
    kept: str | None  # the Job to keep, for the logs of its pods
    changes_left: int
    unsettled_slots: int | None  # None: it did not get to its end
    written: Backlog | None = None  # None: not every pod has said


class KeyDone(NamedTuple):
    key: str
    result: Result | None  # None: the object is gone, or not selected
    failures: int = 0  # in a row, which the work queue knows


class KeyPostponed(NamedTuple):
    """A pass met the key in its back-off, so the work queue is to write it when that ends."""

    key: str
    seconds: float


class KeyReturned(NamedTuple):
    """Untried."""

    key: str


Event = (
    InvalidationReason | Requested | SecretSeen | CrdSeen | SpecRefused | Suspended | AccessChecked
    | PassStarted | RotationDue | Checkpointed | LossSeen | PassEnded | PassStopped
    | JobStarted | JobEnded | KeyDone | KeyPostponed | KeyReturned
    | PurgeEvent | CacheEvent | InboxEvent | RivalWrites | RivalsChanged
)  # fmt: skip
