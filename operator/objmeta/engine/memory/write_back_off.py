"""Slows down repeated writes to one object, whoever makes them necessary."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import NamedTuple

from objmeta.back_off import BackOff
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import ObjectState

# A correction that has stood for this many seconds was not in a fight.
STANDING_TIME = 60.0
# New content is corrected at once, but an uploader may answer each correction with an upload.
MOST_UPLOADS_AN_HOUR = 100
_HOUR = 3600.0
_MOST_OBJECTS = 10_000

_Name = tuple[str, str | None]  # a key, and the version that a policy names


class Pause(NamedTuple):
    seconds: float  # that are left of it
    failure: tuple[str, str] | None  # the reason and message of the last write, if that failed


@dataclass(slots=True)
class _RecentWrites:
    """The writes to one object since a correction last stood."""

    counted_since: float
    count: int = 0  # since then
    repeats: int = 0  # of the same content
    etags: tuple[str, ...] = ()  # that content's, as some stores give each copy a new one
    written_at: float = 0
    is_undone: bool = False  # The last write failed, or the object was soon seen to differ again.
    failure: tuple[str, str] | None = None


class WriteBackOff:
    """The first two writes go at once. The pause then doubles from 2 seconds up to `longest`."""

    def __init__(self, longest: float) -> None:
        self.longest = longest
        self._recent: OrderedDict[_Name, _RecentWrites] = OrderedDict()  # the oldest write first

    def pause_before(self, state: ObjectState, now: float) -> Pause | None:
        """Called for an object that needs a write. None means that it may be written now."""
        recent = self._recent.get(_name_of(state))
        if recent is None:
            return None
        if self._is_over(recent, now):
            del self._recent[_name_of(state)]
            return None
        recent.is_undone = True
        if now - recent.counted_since > _HOUR:
            recent.counted_since, recent.count = now, 0
        repeats = recent.repeats if state.etag in recent.etags else 0
        doublings = max(repeats - 1, recent.count - MOST_UPLOADS_AN_HOUR + 1)
        left = recent.written_at + BackOff(first=2, longest=self.longest).pause(doublings) - now
        return Pause(left, recent.failure) if left > 0 else None

    def note_write(
        self, before: ObjectState, after: ObjectState, now: float, error: StoreError | None = None
    ) -> None:
        """Called after each edit that may have changed the object, even if it failed."""
        recent = self._recent.pop(_name_of(before), None) or _RecentWrites(now)
        recent.repeats = recent.repeats + 1 if before.etag in recent.etags else 1
        recent.count += 1
        recent.etags = before.etag, after.etag
        recent.written_at = now
        recent.is_undone = error is not None
        recent.failure = (error.reason, error.message) if error else None
        self._recent[_name_of(before)] = recent
        self.forget_old(now)

    def forget_old(self, now: float) -> None:
        while self._recent:
            oldest = next(iter(self._recent.values()))
            if len(self._recent) <= _MOST_OBJECTS and not self._is_over(oldest, now):
                break
            self._recent.popitem(last=False)

    def clear(self) -> None:
        self._recent.clear()

    def _is_over(self, recent: _RecentWrites, now: float) -> bool:
        """An object that was undone is written again when its pause ends, unless it was mended."""
        limit = 2 * self.longest + STANDING_TIME if recent.is_undone else STANDING_TIME
        return now - recent.written_at >= limit


def _name_of(state: ObjectState) -> _Name:
    return state.entry.key, state.entry.version_id
