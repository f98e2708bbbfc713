"""What one pass leaves to the next."""

import math
from collections.abc import Hashable

from objmeta.engine.listing.ranges import Boundaries
from objmeta.engine.memory.cache import (
    ObjectCache,
)
from objmeta.engine.memory.counts import WriteCounts
from objmeta.engine.writer import UnjudgedWrite
from objmeta.engine.writer.rehearsal.kinds import KindCache
from objmeta.policy.fields import TAGS
from objmeta.policy.status import CacheSnapshot
from objmeta.stores.protocol import ObjectState

_HOUR, _DAY = 3600, 24 * 3600
MAX_LOSSES = 5


class Memory:
    """Valid for one bucket, selection, rules, directive and mode."""

    def __init__(self) -> None:
        self.verified = ObjectCache()  # unless the pass is given a cache that has another owner
        self.boundaries = Boundaries()
        self.kinds = KindCache()
        self.refused: set[int] = set()  # edits that the journal of the last pass holds already
        self.writes = WriteCounts(_HOUR)  # Unused: the operator has a `WriteBackOff` instead.
        self.unjudged: dict[str, UnjudgedWrite] = {}  # by key
        self.is_tidy = False  # no killed run has left a scratch object outside the listing
        self._unwritable, self._corrected = WriteCounts(math.inf), WriteCounts(_DAY)
        self._losses: list[float] = []

    def ledger(self, cache: ObjectCache | None = None) -> CacheSnapshot | None:
        """What a status keeps of it."""
        if ledger := (self.verified if cache is None else cache).ledger():
            ledger.boundaries = self.boundaries.landmarks()
        return ledger

    def restore(self, ledger: CacheSnapshot, cache: ObjectCache | None = None) -> None:
        (self.verified if cache is None else cache).restore(ledger)
        self.boundaries = Boundaries(ledger.boundaries)

    def start_afresh(self) -> None:
        """For a person's request: nothing is taken for proven, or for hopeless."""
        self.kinds.clear()
        self._unwritable = WriteCounts(math.inf)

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
