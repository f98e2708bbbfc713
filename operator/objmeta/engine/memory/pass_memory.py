"""What one pass has learnt that spares the next one requests."""

import math
from collections.abc import Hashable

from objmeta.engine.listing.ranges import Boundaries
from objmeta.engine.memory.cache import ObjectCache
from objmeta.engine.memory.counts import WriteCounts
from objmeta.engine.writer import UnjudgedWrite
from objmeta.engine.writer.rehearsal.kind_cache import KindCache
from objmeta.policy.fields import TAGS
from objmeta.policy.status import CacheSnapshot
from objmeta.stores.protocol import ObjectState

_HOUR = 3600
_DAY = 24 * _HOUR
MAX_LOSSES = 5


class Memory:
    """It is valid while the policy's bucket, selector, rules, directive and mode stay the same."""

    def __init__(self) -> None:
        self.boundaries = Boundaries()  # They let the next listing be fetched in ranges.
        self.kinds = KindCache()
        self.refused: set[int] = set()  # the refused edits that the journal has already
        self.unjudged: dict[str, UnjudgedWrite] = {}  # by key
        self.is_tidy = False  # A pass has made sure that no killed run has left scratch objects.
        self._without_effect = WriteCounts(math.inf)
        self._corrections = WriteCounts(_DAY)
        self._losses: list[float] = []
        # Released programs use these two. objmeta has `RunState.cache` and `RunState.back_off`.
        self.verified = ObjectCache()
        self.writes = WriteCounts(_HOUR)

    def snapshot(self, cache: ObjectCache) -> CacheSnapshot | None:
        """What a status keeps of the cache and of this memory."""
        snapshot = cache.snapshot()
        if snapshot:
            snapshot.boundaries = self.boundaries.landmarks()
        return snapshot

    def restore(self, ledger: CacheSnapshot, cache: ObjectCache | None = None) -> None:
        """Takes up a snapshot after a restart."""
        (self.verified if cache is None else cache).restore(ledger)
        self.boundaries = Boundaries(ledger.boundaries)

    def start_afresh(self) -> None:
        """Called when a person asks for a pass. No edit is then taken for proven, or hopeless."""
        self.kinds.clear()
        self._without_effect = WriteCounts(math.inf)

    def give_up_on(self, state: ObjectState) -> None:
        """Notes that a write has left the object in this state, so that none is tried on it."""
        self._without_effect.add(_identity(state))

    def gave_up_on(self, state: ObjectState) -> bool:
        return self._without_effect.of(_identity(state)) > 0

    def note_loss(self, now: float) -> bool:
        """Counts a write that harmed an object. Returns True for every fifth within a day."""
        recent = [moment for moment in self._losses if now - moment < _DAY] + [now]
        self._losses = recent if len(recent) < MAX_LOSSES else []
        return not self._losses

    def note_correction(self, state: ObjectState, now: float) -> bool:
        """Counts a correction. Returns True from the third of the same content in a day."""
        content = state.entry.key, state.entry.version_id, state.etag
        return self._corrections.add(content, now) >= 3

    def ledger(self, cache: ObjectCache | None = None) -> CacheSnapshot | None:
        """The released name of `snapshot`."""
        return self.snapshot(self.verified if cache is None else cache)


def _identity(state: ObjectState) -> Hashable:
    # The current version is left out, as a rival's copy without effect makes a new one.
    # Tags are left out, as the read before a write may not have fetched them.
    fields = frozenset(item for item in state.fields.items() if not item[0].startswith(TAGS))
    return state.entry.key, state.entry.version_id, state.etag, fields
