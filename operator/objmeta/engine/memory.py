"""What one pass leaves to the next, in a few bytes an object.

Objects are remembered as hashes in sorted arrays, one array for each of 1,024 slots of the key
space. A slot is also the unit of the rotation, and of what a shard reports as unsettled.
"""

import asyncio
import zlib
from array import array
from bisect import bisect_left
from collections.abc import Iterable

from objmeta.engine.rehearsal.knowledge import Knowledge
from objmeta.policy.fields import TAGS, to_bytes
from objmeta.stores.protocol import Entry, ObjectState

SLOTS = 1024
MIN_ROTATION = 1000
# Corrections that were undone, and fields that were lost, are counted over this many seconds.
_WINDOW = 24 * 3600
MAX_LOSSES = 5


def key_hash(key: str) -> int:
    """The same in every process."""
    return zlib.crc32(to_bytes(key))


def slot_of(key: str) -> int:
    return key_hash(key) % SLOTS


class Verified:
    """The listing entries of objects that were in sync when they were last read."""

    def __init__(self) -> None:
        self._slots: dict[int, array[int]] = {}
        # The lowest bit of each hash tells whether the pass under way has met the entry.
        self._mark = 0
        self._next_slot = 0

    def __len__(self) -> int:
        return sum(map(len, self._slots.values()))

    def recall(self, entry: Entry) -> bool:
        """Whether the object is known and unchanged. If so, it stays known."""
        hashes, position, unmarked = self._find(entry)
        if position == len(hashes) or hashes[position] & ~1 != unmarked:
            return False
        hashes[position] = unmarked | self._mark
        return True

    def add(self, entry: Entry) -> None:
        if not self.recall(entry):
            hashes, position, unmarked = self._find(entry)
            hashes.insert(position, unmarked | self._mark)

    def clear(self) -> None:
        self._slots.clear()

    def forget(self, slots: Iterable[int]) -> None:
        for slot in slots:
            self._slots.pop(slot, None)

    def rotate(self, gap: float, full_scan_interval: float) -> None:
        """Forgets the objects whose turn it is to be read, in a pass `gap` after the last."""
        # A turn comes only at a pass, so the round must be over one gap early.
        due_slots = SLOTS * gap / max(full_scan_interval - gap, gap)
        forgotten = 0
        for done in range(SLOTS):
            if done >= due_slots and forgotten >= MIN_ROTATION:
                return
            forgotten += len(self._slots.pop(self._next_slot, ()))
            self._next_slot = (self._next_slot + 1) % SLOTS

    async def end_pass(self) -> None:
        """Drops what the pass did not meet: deleted objects, and replaced ones' old entries."""
        if len(self) <= MIN_ROTATION:  # The next pass reads them all anyway.
            self._slots.clear()
        for slot, hashes in list(self._slots.items()):
            self._slots[slot] = array("q", [each for each in hashes if each & 1 == self._mark])
            if slot % 16 == 0:
                await asyncio.sleep(0)
        self._mark ^= 1

    def _find(self, entry: Entry) -> tuple["array[int]", int, int]:
        slot, unmarked = slot_of(entry.key), hash(entry) & ~1
        if (hashes := self._slots.get(slot)) is None:
            hashes = self._slots[slot] = array("q")
        return hashes, bisect_left(hashes, unmarked), unmarked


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
    """Valid for one spec."""

    def __init__(self) -> None:
        self.verified = Verified()
        self.kinds = Knowledge()
        self._unwritable = _HashSet()
        self._corrected = (_HashSet(), _HashSet())  # at least once, and at least twice
        self._counting_since = 0.0
        self._losses: list[float] = []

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


def _state_hash(state: ObjectState) -> int:
    # Tags are left out: the read before a write may not have fetched them.
    fields = frozenset(item for item in state.fields.items() if not item[0].startswith(TAGS))
    return hash((state.entry.key, state.version, state.etag, fields))
