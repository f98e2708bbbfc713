"""Counts writes by key, using four bytes of memory for each write."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Hashable


class WriteCounts:
    """Counts how often each value was added. All the counts start over after `seconds`.

    Only 40 bits of a value's hash are kept, so values that collide share a count.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since = 0.0
        # Eight bits of a hash choose a sorted array, which stores the low 32 bits once per `add`.
        self._arrays: dict[int, array[int]] = {}

    def of(self, what: Hashable, now: float = 0) -> int:
        """Returns the count of `what`, after resetting all the counts if their time is up."""
        if now - self._since > self._seconds:
            self._arrays = {}
            self._since = now
        hashes = self._arrays.get(hash(what) >> 32 & 0xFF, ())
        low = hash(what) & 0xFFFFFFFF
        return bisect_right(hashes, low) - bisect_left(hashes, low)

    def add(self, what: Hashable, now: float = 0) -> int:
        """Counts `what` once more, and returns its new count."""
        count = self.of(what, now)
        low = hash(what) & 0xFFFFFFFF
        hashes = self._arrays.setdefault(hash(what) >> 32 & 0xFF, array("I"))
        hashes.insert(bisect_left(hashes, low), low)
        return count + 1
