"""What one pass leaves to the next."""

from array import array
from bisect import bisect_left

from objmeta.engine.outcomes import DEFERRED, MAX_CHANGES, TOO_MANY_KINDS, Outcome, Result
from objmeta.engine.ranges.boundaries import Boundaries
from objmeta.engine.rehearsal.knowledge import Knowledge
from objmeta.engine.verified import MIN_ROTATION, SLOTS, Known, Verified, key_hash, slot_of
from objmeta.policy.fields import TAGS
from objmeta.policy.status import Ledger
from objmeta.stores.protocol import ObjectState

__all__ = ["MAX_LOSSES", "MIN_ROTATION", "SLOTS", "Memory", "Verified", "key_hash", "slot_of"]

# Corrections that were undone, and fields that were lost, are counted over this many seconds.
_WINDOW = 24 * 3600
MAX_LOSSES = 5
OUTCOME_OF = {
    Known.IN_SYNC: Outcome.IN_SYNC,
    Known.DRIFTED: Outcome.DRIFTED,
    Known.SKIPPED: Outcome.SKIPPED,
    Known.PENDING: Outcome.DRIFTED,
}


class _HashSet:
    """Four bytes a member: eight bits of a hash choose an array, and thirty-two are stored."""

    def __init__(self) -> None:
        self._arrays: dict[int, array[int]] = {}

    def __contains__(self, value: int) -> bool:
        hashes = self._arrays.get(value >> 32 & 0xFF, ())
        position = bisect_left(hashes, value & 0xFFFFFFFF)
        return position < len(hashes) and hashes[position] == value & 0xFFFFFFFF

    def add(self, value: int) -> None:
        if value not in self:
            hashes = self._arrays.setdefault(value >> 32 & 0xFF, array("I"))
            hashes.insert(bisect_left(hashes, value & 0xFFFFFFFF), value & 0xFFFFFFFF)


class Memory:
    """Valid for one bucket, selection, rules, directive and mode."""

    def __init__(self) -> None:
        self.verified = Verified()
        self.boundaries = Boundaries()
        self.kinds = Knowledge()
        self.refused: set[int] = set()  # edits that the journal of the last pass holds already
        self._unwritable = _HashSet()
        self._corrected = (_HashSet(), _HashSet())  # at least once, and at least twice
        self._counting_since = 0.0
        self._losses: list[float] = []

    def ledger(self) -> Ledger | None:
        """What a status keeps of it."""
        if ledger := self.verified.ledger():
            ledger.boundaries = self.boundaries.landmarks()
        return ledger

    def restore(self, ledger: Ledger) -> None:
        self.verified.restore(ledger)
        self.boundaries = Boundaries(ledger.boundaries)

    def give_up_on(self, state: ObjectState) -> None:
        self._unwritable.add(_state_hash(state))

    def gave_up_on(self, state: ObjectState) -> bool:
        return _state_hash(state) in self._unwritable

    def note_loss(self, now: float) -> bool:
        """True for every fifth write within a day that altered a field it was not about."""
        recent = [moment for moment in self._losses if now - moment < _WINDOW] + [now]
        self._losses = recent if len(recent) < MAX_LOSSES else []
        return not self._losses

    def note_correction(self, state: ObjectState, now: float) -> bool:
        """True if the same content has now been corrected three times or more."""
        if now - self._counting_since > _WINDOW:
            self._corrected, self._counting_since = (_HashSet(), _HashSet()), now
        content = hash((state.entry.key, state.entry.version_id, state.etag))
        for level in self._corrected:
            if content not in level:
                level.add(content)
                return False
        return True


def knowledge_of(result: Result) -> Known | None:
    """None if the next pass may well find otherwise."""
    if result.is_settled:
        return Known.IN_SYNC
    if result.outcome is Outcome.SKIPPED:
        return None if result.reason in (DEFERRED, TOO_MANY_KINDS) else Known.SKIPPED
    if result.outcome is Outcome.DRIFTED:
        return {None: Known.DRIFTED, MAX_CHANGES: Known.PENDING}.get(result.reason)
    return None


def _state_hash(state: ObjectState) -> int:
    # Tags are left out: the read before a write may not have fetched them.
    fields = frozenset(item for item in state.fields.items() if not item[0].startswith(TAGS))
    return hash((state.entry.key, state.version, state.etag, fields))
