"""Counts of writes by key, in four bytes each."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Hashable


class WriteCounts:
    """Counts by hash. All the counts start over after so many seconds."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._since = seconds, 0.0
        # Eight bits of a hash choose an array, and thirty-two are stored, once for each time.
        self._arrays: dict[int, array[int]] = {}

    def of(self, what: Hashable, now: float = 0) -> int:
        if now - self._since > self._seconds:
            self._arrays, self._since = {}, now
        hashes, low = self._arrays.get(hash(what) >> 32 & 0xFF, ()), hash(what) & 0xFFFFFFFF
        return bisect_right(hashes, low) - bisect_left(hashes, low)

    def add(self, what: Hashable, now: float = 0) -> int:
        """Returns the new count."""
        count, low = self.of(what, now), hash(what) & 0xFFFFFFFF
        hashes = self._arrays.setdefault(hash(what) >> 32 & 0xFF, array("I"))
        hashes.insert(bisect_left(hashes, low), low)
        return count + 1
