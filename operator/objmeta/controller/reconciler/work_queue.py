"""Queues one policy's notified and failed keys, which must be read before its next pass."""

import asyncio
import math
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import islice

from objmeta.controller.notifications.inbox import Waiter, places_of
from objmeta.engine.outcomes import DEFERRED, MAX_CHANGES, STOPPED, Outcome, Result, Tally
from objmeta.policy.fields import quoted

# A status stores at most this many keys, with this many characters in all.
MOST_STORED = 100
_MOST_CHARACTERS = 16_384
_OVERDUE = 10.0  # seconds
# A key whose result has one of these reasons is held until `release` is called for that reason.
_HELD = (MAX_CHANGES, DEFERRED, STOPPED)


def storable(keys: Collection[str]) -> list[str] | None:
    """Returns the keys sorted and percent-encoded, or None if they are too many for a status."""
    if len(keys) > MOST_STORED:
        return None
    encoded = sorted(map(quoted, keys))
    return encoded if sum(map(len, encoded)) <= _MOST_CHARACTERS else None


@dataclass(slots=True)
class QueuedKey:
    """What the queue knows of one key. Its times are those of `time.monotonic`."""

    received_at: float
    waiters: tuple[Waiter, ...] = ()  # These wait for the next read.
    served: tuple[Waiter, ...] = ()  # These wait for the read under way.
    is_repeated: bool = False  # whether the key was added again since that read began
    was_unsettled: bool = False
    failures: int = 0
    tried_at: float = -math.inf


class WorkQueue:
    """As in client-go, repeats are merged, and a key is with one worker at a time.

    A key stays until its object is right, or a later pass has counted it. Meanwhile it is ready,
    taken, resting after a failure, held for a reason, or just waiting for that pass.
    """

    def __init__(self, back_off: Callable[[int], float]) -> None:
        self._back_off = back_off
        self._items: dict[str, QueuedKey] = {}
        self._ready: OrderedDict[str, float] = OrderedDict()  # with the time each became ready
        self._taken: dict[str, float] = {}
        self._resting: dict[str, asyncio.TimerHandle] = {}
        self._held: dict[str, dict[str, None]] = defaultdict(dict)  # by the reason
        self._unsettled: dict[str, Result] = {}
        self.places = 0  # how much of the capacity the keys take, by `places_of`
        self.has_keys = asyncio.Event()

    def keys(self) -> Collection[str]:
        return self._items.keys()

    def is_failing(self, key: str) -> bool:
        """Whether the key waits out a pause, or its last try failed and is to be repeated."""
        last = self._unsettled.get(key)
        return key in self._resting or bool(last and last.is_retried)

    def waiting(self) -> int:
        """How many keys will be read without a pass."""
        held = sum(map(len, self._held.values()))
        return len(self._ready) + len(self._taken) + len(self._resting) + held

    @property
    def is_busy(self) -> bool:
        return bool(self._ready or self._taken)

    @property
    def is_being_worked(self) -> bool:
        return bool(self._taken)

    @property
    def is_holding(self) -> bool:
        return any(self._held.values())

    @property
    def is_overdue(self) -> bool:
        """Whether a ready or taken key became ready more than `_OVERDUE` seconds ago."""
        times = (*islice(self._ready.values(), 1), *self._taken.values())
        return min(times, default=math.inf) < time.monotonic() - _OVERDUE

    def unsettled(self) -> Tally:
        """Counts the keys whose last try left the object unsettled, with one as an example."""
        tally = Tally(findings=list(islice(self._unsettled.values(), 1)))
        tally.counts.update(result.outcome for result in self._unsettled.values())
        return tally

    def add(self, key: str, waiter: Waiter | None = None, *, is_overdue: bool = False) -> None:
        """Makes a key ready. If a worker has it, it becomes ready when that worker finishes."""
        item = self._item(key)
        item.waiters += (waiter,) if waiter else ()
        item.was_unsettled |= is_overdue
        if key in self._taken:
            item.is_repeated = True
        else:
            self._make_ready(key, -math.inf if is_overdue else None)

    def add_failed(self, key: str, failures: int, seconds_ago: float) -> None:
        """Adds a key that failed `seconds_ago`, to rest for what remains of its back-off."""
        if key not in self._items:
            self._item(key).failures = failures
            self._rest(key, self._back_off(failures) - seconds_ago)

    def add_postponed(self, key: str, seconds: float) -> None:
        """Lets a key rest for `seconds`, unless it is ready or taken."""
        if key not in self._ready and key not in self._taken:
            self._item(key).tried_at = time.monotonic()
            self._end_wait(key)
            self._rest(key, seconds)

    def take(self) -> str | None:
        """Takes the first ready key, if any. The taker must `finish` it or `give_back`."""
        if not self._ready:
            self.has_keys.clear()
            return None
        key, since = self._ready.popitem(last=False)
        item = self._items[key]
        self._taken[key] = since
        item.served = item.waiters
        item.waiters = ()
        item.tried_at = time.monotonic()
        return key

    def give_back(self, key: str) -> None:
        """Makes a taken key ready again, untried."""
        item = self._items[key]
        item.waiters = item.waiters + item.served
        item.served = ()
        item.is_repeated = False
        self._make_ready(key, self._taken.pop(key))

    def finish(self, key: str, result: Result | None) -> QueuedKey:
        """Ends the try of a taken key, and drops, holds, rests or repeats it as the result says.

        The result is None if the object is gone, or not selected.
        """
        item = self._items[key]
        del self._taken[key]
        served = item.served
        item.served = ()
        if result is None or result.is_settled:
            self._unsettled.pop(key, None)
        else:
            self._unsettled[key] = result
            item.was_unsettled = True
        if result and result.reason in _HELD:
            item.waiters += served
            self._held[result.reason][key] = None
        else:
            has_failed = result and (result.is_retried or result.outcome is Outcome.FAILED)
            _notify_waiters(served, is_done=not has_failed)
        if result and result.retry_in is not None:
            self._rest(key, result.retry_in)
        elif result and result.is_retried:
            item.failures += 1
            self._rest(key, self._back_off(item.failures))
        if item.is_repeated:
            item.is_repeated = False
            self._make_ready(key)
        elif key not in self._unsettled:
            self._drop(key)
        return item

    def release(self, reason: str, most: float = math.inf) -> None:
        """Makes up to `most` of the keys ready that are held for this reason."""
        held = self._held[reason]
        for key in list(islice(held, int(min(most, len(held))))):
            self._make_ready(key)

    def end_rests(self) -> None:
        """Makes every resting key ready at once."""
        for key in list(self._resting):
            self._make_ready(key)

    def leave_to_pass(self, keys: Iterable[str], started_at: float = math.inf) -> None:
        """Drops the keys last tried before a pass started, unless they are ready or taken.

        A key with waiters is made ready instead, since its sender needs an answer.
        """
        for key in [key for key in keys if key in self._items]:
            item = self._items[key]
            if item.tried_at < started_at and not (key in self._ready or key in self._taken):
                if item.waiters:
                    self._make_ready(key)
                else:
                    self._drop(key)

    def clear(self) -> None:
        """Drops every key that no worker has taken."""
        for key in [key for key in self._items if key not in self._taken]:
            self._drop(key)

    def _item(self, key: str) -> QueuedKey:
        """Returns the key's item, and adds one if the key is new."""
        if key not in self._items:
            self._items[key] = QueuedKey(time.monotonic())
            self.places += places_of(key)
        return self._items[key]

    def _rest(self, key: str, seconds: float) -> None:
        self._resting[key] = asyncio.get_running_loop().call_later(seconds, self._make_ready, key)

    def _make_ready(self, key: str, since: float | None = None) -> None:
        self._end_wait(key)
        self._ready.setdefault(key, time.monotonic() if since is None else since)
        self.has_keys.set()

    def _end_wait(self, key: str) -> None:
        """Ends the key's rest or hold, if it has one."""
        if timer := self._resting.pop(key, None):
            timer.cancel()
        for held in self._held.values():
            held.pop(key, None)

    def _drop(self, key: str) -> None:
        self._end_wait(key)
        self._ready.pop(key, None)
        self._unsettled.pop(key, None)
        self.places -= places_of(key)
        _notify_waiters(self._items.pop(key).waiters, is_done=False)


def _notify_waiters(waiters: Iterable[Waiter], is_done: bool) -> None:
    for waiter in waiters:
        waiter(is_done)
