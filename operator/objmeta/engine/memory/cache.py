"""Remembers how each object's last read ended, so that a routine pass need not read it again.

An object is known by its entry in the listing, so one that is uploaded again is unknown. Each
takes eight bytes. The keys are hashed into 1,024 slots. The rotation forgets a few slots in each
pass, and the snapshot in a policy's status has one digest for each slot.
"""

import base64
import hashlib
import re
import struct
import zlib
from array import array
from bisect import bisect_left
from collections.abc import Iterable
from enum import IntEnum
from functools import reduce
from operator import xor

from objmeta.engine.outcomes import DEFERRED, MAX_CHANGES, TOO_MANY_KINDS, Outcome, Result
from objmeta.policy.fields import quoted, to_bytes, unquoted
from objmeta.policy.status import CacheSnapshot
from objmeta.stores.protocol import Entry

SLOTS = 1024
# Each pass reads at least this many known objects again.
MIN_ROTATION = 1000

# From the top, a record has 10 bits of slot, 22 more of the key's hash, 29 of the entry's,
# 2 of what is known, and 1 that tells whether the pass under way has met it.
_SLOT_SHIFT = 54
_KEY_SHIFT = 32
_ENTRY_SHIFT = 3
_ENTRY_MASK = 2**29 - 1
_RECORDS_AN_ARRAY = 4096
_PARTS = struct.Struct(f">{SLOTS}I")
_LINE = 96  # A snapshot is broken into lines of this length, for the sake of kubectl describe.
_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+")


class Known(IntEnum):
    """How an object's last read ended."""

    IN_SYNC = 0
    DRIFTED = 1
    SKIPPED = 2
    PENDING = 3  # drifted, until limits.maxChanges allows more


OUTCOME_OF = {
    Known.IN_SYNC: Outcome.IN_SYNC,
    Known.DRIFTED: Outcome.DRIFTED,
    Known.SKIPPED: Outcome.SKIPPED,
    Known.PENDING: Outcome.DRIFTED,
}


def key_hash(key: str) -> int:
    """Unlike `hash`, this is the same in every process."""
    return zlib.crc32(to_bytes(key))


def slot_of(key: str) -> int:
    return key_hash(key) % SLOTS


class ObjectCache:
    """A set of records, each for one entry of the listing in one context.

    The context is whatever else an outcome rests on, such as the policies that outrank ours.
    """

    def __init__(self) -> None:
        # The records are sorted, and spread by their top bits over arrays that split when full.
        self._arrays: list[array[int]] = [array("Q")]
        self._shift = 64  # A record, shifted by this many bits, gives the index of its array.
        self._mark = 0  # A record's last bit equals this once the pass under way has met it.
        self._newest = ""  # the latest time of any known entry
        self._stored: list[int] | None = None  # a restored snapshot, until a listing confirms it
        self._digests: dict[int, int] = {}  # of the slots that are as in the last snapshot
        self._asked: set[str] = set()  # the keys that are being read, and were not forgotten since
        self.last_key = ""
        self.next_slot = 0  # The rotation forgets this slot next.

    def __len__(self) -> int:
        return sum(map(len, self._arrays))

    def note_read(self, entry: Entry, context: str, result: Result | None) -> None:
        """Called after each object is synced. The result is None if the object is gone.

        It is remembered only if `ask` came first, and nobody has changed the object since.
        """
        known = knowledge_of(result) if result and entry.key in self._asked else None
        self._asked.discard(entry.key)
        if result and (result.was_written or (known is None and not result.is_settled)):
            self.forget_key(entry.key)
        if known is not None:
            self.add(entry, known, context)

    def replace_with(self, listed: "ObjectCache") -> None:
        """Takes over the objects that a Job is about to bring in sync."""
        self.clear()
        self._take_records_of(listed)
        self._newest = listed._newest
        self.last_key = listed.last_key

    def confirm_with(self, listed: "ObjectCache") -> None:
        """Compares a restored snapshot with the listing that was offered to a `blank` cache."""
        if self.awaits_listing:
            self._take_records_of(listed)
            self.confirm()

    def _take_records_of(self, other: "ObjectCache") -> None:
        self._arrays = other._arrays
        self._shift = other._shift
        self._mark = other._mark

    def ask(self, entry: Entry, context: str, *, may_change: bool) -> Known | None:
        """What is known of the object, or None if it has to be read.

        `may_change` says that maxChanges would allow a write, for which a pending object waits.
        """
        known = self.look_up(entry, context)
        if known is None or (known is Known.PENDING and may_change):
            self._asked.add(entry.key)
            return None
        return known

    def blank(self) -> "ObjectCache":
        """An empty cache with this one's bounds, to `offer` a listing to."""
        blank = ObjectCache()
        blank._newest = self._newest
        blank.last_key = self.last_key
        return blank

    def look_up(self, entry: Entry, context: str = "") -> Known | None:
        """What is known of the object, if it is unchanged. It then stays known."""
        records, position, wanted = self._find(entry, context)
        if position == len(records) or records[position] & ~7 != wanted:
            return None
        records[position] = records[position] & ~1 | self._mark
        return Known(records[position] >> 1 & 3)

    def add(self, entry: Entry, known: Known = Known.IN_SYNC, context: str = "") -> None:
        records, position, record = self._find(entry, context)
        if position < len(records) and records[position] & ~7 == record:
            del records[position]
        records.insert(position, record | known << 1 | self._mark)
        self._digests.pop(record >> _SLOT_SHIFT, None)
        self._newest = max(self._newest, _time_of(entry))
        self.last_key = max(self.last_key, entry.key)
        if len(records) > _RECORDS_AN_ARRAY and self._shift > _SLOT_SHIFT:
            self._split()

    def clear(self) -> None:
        self.withdraw_offers()
        self._stored = None
        self._newest = ""
        self.last_key = ""
        self._digests = {}
        self._asked = set()

    def forget(self, slots: Iterable[int]) -> None:
        for slot in slots:
            self._drop(slot, _SLOT_SHIFT)

    def forget_key(self, key: str) -> None:
        self._asked.discard(key)
        self._drop(_key_bits(key), _KEY_SHIFT)

    def rotate(self, gap: float, full_scan_interval: float) -> None:
        """Forgets the objects whose turn it is to be read, in a pass `gap` after the last."""
        # A turn comes only at a pass, so the round must be over one gap early.
        due_slots = SLOTS * gap / max(full_scan_interval - gap, gap)
        forgotten = 0
        for done in range(SLOTS):
            if done >= due_slots and forgotten >= MIN_ROTATION:
                return
            forgotten += self._drop(self.next_slot, _SLOT_SHIFT)
            self.next_slot = (self.next_slot + 1) % SLOTS

    def end_listing(self) -> None:
        """Forgets the entries that this pass has not met: deleted objects, and replaced ones."""
        if (before := len(self)) <= MIN_ROTATION:  # The next pass reads them all anyway.
            self.clear()
        for records in self._arrays:
            records[:] = array("Q", [each for each in records if each & 1 == self._mark])
        if len(self) < before:
            self._digests.clear()
        self._mark ^= 1

    def snapshot(self) -> CacheSnapshot | None:
        """Has, for each slot, the outcome of most of its objects and a digest of those objects."""
        if self._stored is None and len(self) <= MIN_ROTATION:
            return None
        for slot in range(0 if self._stored else SLOTS):
            if slot not in self._digests:
                self._digests[slot] = _digest(self._records(slot))
        parts = _PARTS.pack(*self._stored or map(self._digests.get, range(SLOTS)))
        return CacheSnapshot(
            parts="\n".join(re.findall(f".{{1,{_LINE}}}", base64.b64encode(parts).decode())),
            newest=self._newest,
            last_key=quoted(self.last_key),
            next_slot=self.next_slot,
        )

    def restore(self, ledger: CacheSnapshot) -> None:
        """A snapshot has only digests, so nothing is known until a listing has confirmed it."""
        self.clear()
        try:
            self._stored = list(_PARTS.unpack(base64.b64decode(ledger.parts)))
        except (ValueError, struct.error):
            return
        self._newest = ledger.newest
        self.last_key = unquoted(ledger.last_key)
        self.next_slot = ledger.next_slot % SLOTS

    @property
    def awaits_listing(self) -> bool:
        return self._stored is not None

    def offer(self, entry: Entry, context: str = "") -> None:
        """Adds a listed entry for `confirm` to judge.

        An upload of a later date is surely unknown. It is left out, or it would spoil its slot.
        """
        if entry.key <= self.last_key and _time_of(entry) <= self._newest:
            self.add(entry, context=context)

    def withdraw_offers(self) -> None:
        self._arrays = [array("Q")]
        self._shift = 64

    def confirm(self) -> None:
        """Keeps the slots that are as the snapshot says, or have just one object more."""
        parts = self._stored or ()
        self._stored = None
        for slot, part in enumerate(parts):
            offered = self._records(slot)
            # Digests are XORs, so if one object is new, what is left over is that object's hash.
            surplus = reduce(xor, map(_entry_hash, offered), part >> 2)
            kept = [r & ~6 | (part & 3) << 1 for r in offered if _entry_hash(r) != surplus]
            records, start, end = self._range(slot, _SLOT_SHIFT)
            records[start:end] = array(
                "Q", kept if len(kept) == len(offered) - bool(surplus) else ()
            )

    def _find(self, entry: Entry, context: str) -> tuple["array[int]", int, int]:
        text = to_bytes(f"{entry.key}\0{entry.size}\0{entry.stamp}\0{context}")
        digest = int.from_bytes(hashlib.blake2s(text, digest_size=4).digest()) & _ENTRY_MASK
        record = _key_bits(entry.key) << _KEY_SHIFT | digest << _ENTRY_SHIFT
        records = self._arrays[record >> self._shift]
        return records, bisect_left(records, record), record

    def _range(self, top_bits: int, shift: int) -> tuple["array[int]", int, int]:
        first = top_bits << shift
        records = self._arrays[first >> self._shift]
        return records, bisect_left(records, first), bisect_left(records, first + (1 << shift))

    def _records(self, slot: int) -> "array[int]":
        records, start, end = self._range(slot, _SLOT_SHIFT)
        return records[start:end]

    def _drop(self, top_bits: int, shift: int) -> int:
        records, start, end = self._range(top_bits, shift)
        del records[start:end]
        self._digests.pop(slot := top_bits >> (_SLOT_SHIFT - shift), None)
        if self._stored:
            self._stored[slot] = 0
        return end - start

    def _split(self) -> None:
        self._shift -= 1
        whole = self._arrays[::-1]
        self._arrays = []
        while whole:
            records = whole.pop()
            middle = bisect_left(records, (len(self._arrays) + 1) << self._shift)
            self._arrays += (records[:middle], records[middle:])

    # Released names, which programs may still use.

    has_forgotten = False

    def handle(self, event: object) -> None:
        """Does nothing, since a pass calls the methods above and sends no events."""

    def recall(self, entry: Entry) -> bool:
        return self.look_up(entry) is Known.IN_SYNC

    async def end_pass(self) -> None:
        self.end_listing()

    def ledger(self) -> CacheSnapshot | None:
        return self.snapshot()


def knowledge_of(result: Result) -> Known | None:
    """What the cache may remember of a result. It is None if the next pass may find otherwise."""
    if result.is_settled:
        return Known.IN_SYNC
    if result.retry_in is not None:
        return None
    if result.outcome is Outcome.SKIPPED:
        return None if result.reason in (DEFERRED, TOO_MANY_KINDS) else Known.SKIPPED
    if result.outcome is Outcome.DRIFTED:
        return {None: Known.DRIFTED, MAX_CHANGES: Known.PENDING}.get(result.reason)
    return None


def _key_bits(key: str) -> int:
    rest, slot = divmod(key_hash(key), SLOTS)
    return slot << (_SLOT_SHIFT - _KEY_SHIFT) | rest


def _entry_hash(record: int) -> int:
    return record >> _ENTRY_SHIFT & _ENTRY_MASK


def _time_of(entry: Entry) -> str:
    found = _TIME.search(entry.stamp)
    return found[0] if found else ""


def _digest(records: "array[int]") -> int:
    """Joins the slot's most common outcome with the XOR of the entries that have it."""
    counts = [0] * len(Known)
    digests = [0] * len(Known)
    for record in records:
        counts[record >> 1 & 3] += 1
        digests[record >> 1 & 3] ^= record
    usual = counts.index(max(counts))
    return _entry_hash(digests[usual]) << 2 | usual
