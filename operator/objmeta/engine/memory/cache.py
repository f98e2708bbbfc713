"""The cache: what is known of each object, in eight bytes. Its snapshot fits a status.

An object is known by its entry in the listing, so one that is uploaded again is unknown. The key
space has 1,024 slots. A slot is the unit of the rotation, and has one digest in the snapshot.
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
from typing import NamedTuple, Protocol

from objmeta.engine.outcomes import DEFERRED, MAX_CHANGES, TOO_MANY_KINDS, Outcome, Result
from objmeta.policy.fields import quoted, to_bytes, unquoted
from objmeta.policy.status import CacheSnapshot
from objmeta.stores.protocol import Entry

SLOTS = 1024
MIN_ROTATION = 1000

# From the top, a record has 10 bits of slot, 22 more of the key's hash, 29 of the entry's,
# 2 of what is known, and 1 that tells whether the pass under way has met it.
_SLOT_SHIFT, _KEY_SHIFT, _ENTRY_SHIFT = 54, 32, 3
_ENTRY_MASK = 2**29 - 1
_RECORDS_AN_ARRAY = 4096
_PARTS = struct.Struct(f">{SLOTS}I")
_LINE = 96  # characters of a snapshot, for kubectl describe
_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+")


class Known(IntEnum):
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


class ObjectRead(NamedTuple):
    entry: Entry
    context: str
    result: Result | None  # None: it is gone


class Surveyed(NamedTuple):
    """All that a Job is about to bring in sync."""

    listed: "ObjectCache"


class Relisted(NamedTuple):
    """To compare with a restored snapshot."""

    listed: "ObjectCache"


class ListingEnded(NamedTuple):
    pass


class BucketMoved(NamedTuple):
    """Another Secret leads to another account."""


CacheEvent = ObjectRead | Surveyed | Relisted | ListingEnded | BucketMoved


class CacheReader(Protocol):
    """A pass's view. What it learns, it sends to the cache's owner as a `CacheEvent`."""

    @property
    def awaits_listing(self) -> bool: ...

    def ask(self, entry: Entry, context: str, *, may_change: bool) -> Known | None: ...

    def blank(self) -> "ObjectCache": ...


def key_hash(key: str) -> int:
    """The same in every process."""
    return zlib.crc32(to_bytes(key))


def slot_of(key: str) -> int:
    return key_hash(key) % SLOTS


class ObjectCache:
    """`context` is whatever else an outcome rests on, such as the policies that outrank ours."""

    def __init__(self) -> None:
        self._arrays: list[array[int]] = [array("Q")]  # sorted; twice as many as they fill up
        self._shift = 64
        self._mark = 0
        self._newest = self.last_key = ""
        self._stored: list[int] | None = None  # a snapshot's parts, until a listing confirms it
        self._digests: dict[int, int] = {}  # of the slots that are as in the last snapshot
        self._asked: set[str] = set()  # being read, and not forgotten since
        self.next_slot = 0
        self.has_forgotten = False  # since the last snapshot

    def __len__(self) -> int:
        return sum(map(len, self._arrays))

    def handle(self, event: CacheEvent) -> None:
        match event:
            case ObjectRead(entry, context, result):
                known = knowledge_of(result) if result and entry.key in self._asked else None
                self._asked.discard(entry.key)
                if result and (result.was_written or (known is None and not result.is_settled)):
                    self.forget_key(entry.key)
                if known is not None:
                    self.add(entry, known, context)
            case Surveyed(listed):
                self.clear()
                self._arrays, self._shift, self._mark = listed._arrays, listed._shift, listed._mark
                self._newest, self.last_key = listed._newest, listed.last_key
            case Relisted(listed) if self.awaits_listing:
                self._arrays, self._shift, self._mark = listed._arrays, listed._shift, listed._mark
                self.confirm()
            case ListingEnded():
                self._drop_unmet()
            case BucketMoved():
                self.clear()

    def ask(self, entry: Entry, context: str, *, may_change: bool) -> Known | None:
        """None if the object has to be read. `may_change`: maxChanges has some left."""
        known = self.look_up(entry, context)
        if known is None or (known is Known.PENDING and may_change):
            self._asked.add(entry.key)
            return None
        return known

    def blank(self) -> "ObjectCache":
        """An empty one, to `offer` a listing to."""
        blank = ObjectCache()
        blank._newest, blank.last_key = self._newest, self.last_key
        return blank

    def look_up(self, entry: Entry, context: str = "") -> Known | None:
        """What is known of the object, if it is unchanged. It then stays known."""
        records, position, wanted = self._find(entry, context)
        if position == len(records) or records[position] & ~7 != wanted:
            return None
        records[position] = records[position] & ~1 | self._mark
        return Known(records[position] >> 1 & 3)

    def recall(self, entry: Entry) -> bool:
        return self.look_up(entry) is Known.IN_SYNC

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
        self._arrays, self._shift, self._stored = [array("Q")], 64, None
        self._newest = self.last_key = ""
        self._digests, self._asked, self.has_forgotten = {}, set(), True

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

    async def end_pass(self) -> None:
        self._drop_unmet()

    def _drop_unmet(self) -> None:
        """Deleted objects, and replaced ones' old entries."""
        if (before := len(self)) <= MIN_ROTATION:  # The next pass reads them all anyway.
            self.clear()
        for records in self._arrays:
            records[:] = array("Q", [each for each in records if each & 1 == self._mark])
        if len(self) < before:
            self._digests.clear()
        self._mark ^= 1

    def ledger(self) -> CacheSnapshot | None:
        """The snapshot. For each slot: what is known of most of its objects, and their digest."""
        self.has_forgotten = False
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
        """Nothing is known by it until a listing has been offered, and `confirm` called."""
        self.clear()
        try:
            self._stored = list(_PARTS.unpack(base64.b64decode(ledger.parts)))
        except (ValueError, struct.error):
            return
        self._newest, self.last_key = ledger.newest, unquoted(ledger.last_key)
        self.next_slot, self.has_forgotten = ledger.next_slot % SLOTS, False

    @property
    def awaits_listing(self) -> bool:
        return self._stored is not None

    def offer(self, entry: Entry, context: str = "") -> None:
        """An upload of a later date is surely unknown, and need not spoil its slot's digest."""
        if entry.key <= self.last_key and _time_of(entry) <= self._newest:
            self.add(entry, context=context)

    def withdraw_offers(self) -> None:
        self._arrays, self._shift = [array("Q")], 64

    def confirm(self) -> None:
        """Keeps the slots that are as the snapshot says, or have just one object more."""
        parts, self._stored = self._stored or (), None
        for slot, part in enumerate(parts):
            offered = self._records(slot)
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
        self.has_forgotten |= start < end or self._stored is not None
        return end - start

    def _split(self) -> None:
        self._shift -= 1
        whole, self._arrays = self._arrays[::-1], []
        while whole:
            records = whole.pop()
            middle = bisect_left(records, (len(self._arrays) + 1) << self._shift)
            self._arrays += (records[:middle], records[middle:])


def knowledge_of(result: Result) -> Known | None:
    """None if the next pass may well find otherwise."""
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
    counts, digests = [0] * len(Known), [0] * len(Known)
    for record in records:
        counts[record >> 1 & 3] += 1
        digests[record >> 1 & 3] ^= record
    usual = counts.index(max(counts))
    return _entry_hash(digests[usual]) << 2 | usual
