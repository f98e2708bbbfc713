"""What one pass leaves to the next."""

import math
from collections.abc import Hashable

from objmeta.engine.listing.ranges import Boundaries
from objmeta.engine.memory.cache import (
    MIN_ROTATION,
    OUTCOME_OF,
    SLOTS,
    Verified,
    key_hash,
    knowledge_of,
    slot_of,
)
from objmeta.engine.memory.counts import Counts
from objmeta.engine.writer import UnjudgedWrite
from objmeta.engine.writer.rehearsal.kinds import Knowledge
from objmeta.policy.fields import TAGS
from objmeta.policy.status import Ledger
from objmeta.stores.protocol import ObjectState

__all__ = [
    "MAX_LOSSES", "MIN_ROTATION", "OUTCOME_OF", "SLOTS", "Memory", "Verified", "key_hash",
    "knowledge_of", "slot_of",
]  # fmt: skip

_HOUR, _DAY = 3600, 24 * 3600
MAX_LOSSES = 5


class Memory:
    """Valid for one bucket, selection, rules, directive and mode."""

    def __init__(self) -> None:
        self.verified = Verified()  # unless the pass is given a cache that has another owner
        self.boundaries = Boundaries()
        self.kinds = Knowledge()
        self.refused: set[int] = set()  # edits that the journal of the last pass holds already
        self.writes = Counts(_HOUR)  # Unused: the operator has a `WriteBackOff` instead.
        self.unjudged: dict[str, UnjudgedWrite] = {}  # by key
        self.is_tidy = False  # no killed run has left a scratch object outside the listing
        self._unwritable, self._corrected = Counts(math.inf), Counts(_DAY)
        self._losses: list[float] = []

    def ledger(self, cache: Verified | None = None) -> Ledger | None:
        """What a status keeps of it."""
        if ledger := (self.verified if cache is None else cache).ledger():
            ledger.boundaries = self.boundaries.landmarks()
        return ledger

    def restore(self, ledger: Ledger, cache: Verified | None = None) -> None:
        (self.verified if cache is None else cache).restore(ledger)
        self.boundaries = Boundaries(ledger.boundaries)

    def start_afresh(self) -> None:
        """For a person's request: nothing is taken for proven, or for hopeless."""
        self.kinds.clear()
        self._unwritable = Counts(math.inf)

    def give_up_on(self, state: ObjectState) -> None:
        self._unwritable.add(_identity(state))

    def gave_up_on(self, state: ObjectState) -> bool:
        return self._unwritable.of(_identity(state)) > 0

    def note_loss(self, now: float) -> bool:
        """True for every fifth write within a day that altered a field it was not about."""
        recent = [moment for moment in self._losses if now - moment < _DAY] + [now]
        self._losses = recent if len(recent) < MAX_LOSSES else []
        return not self._losses

    def note_correction(self, state: ObjectState, now: float) -> bool:
        """True if the same content has now been corrected three times or more."""
        content = state.entry.key, state.entry.version_id, state.etag
        return self._corrected.add(content, now) >= 3


def _identity(state: ObjectState) -> Hashable:
    # The current version is left out, as a rival's copy without effect makes a new one.
    # Tags are left out, as the read before a write may not have fetched them.
    fields = frozenset(item for item in state.fields.items() if not item[0].startswith(TAGS))
    return state.entry.key, state.entry.version_id, state.etag, fields
