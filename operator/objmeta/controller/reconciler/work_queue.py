"""The keys of one policy that need a look before its next pass: notified ones, and failed ones."""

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

MOST_STORED, _MOST_CHARACTERS = 100, 16_384
_OVERDUE = 10.0
_HELD = (MAX_CHANGES, DEFERRED, STOPPED)


def storable(keys: Collection[str]) -> list[str] | None:
    """Percent-encoded. None if they are too many for a status."""
    if len(keys) > MOST_STORED:
        return None
    encoded = sorted(map(quoted, keys))
    return encoded if sum(map(len, encoded)) <= _MOST_CHARACTERS else None


@dataclass(slots=True)
class QueuedKey:
    received_at: float
    waiters: tuple[Waiter, ...] = ()  # for the next read
    served: tuple[Waiter, ...] = ()  # by the read under way
    is_repeated: bool = False  # since that read began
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
        self._ready: OrderedDict[str, float] = OrderedDict()  # and since when
        self._taken: dict[str, float] = {}
        self._resting: dict[str, asyncio.TimerHandle] = {}
        self._held: dict[str, dict[str, None]] = defaultdict(dict)  # by the reason
        self._unsettled: dict[str, Result] = {}
        self.places = 0
        self.has_keys = asyncio.Event()

    def keys(self) -> Collection[str]:
        return self._items.keys()

    def is_failing(self, key: str) -> bool:
        last = self._unsettled.get(key)
        return key in self._resting or bool(last and last.is_retried)

    def waiting(self) -> int:
        """How many will be read without a pass."""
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
        times = (*islice(self._ready.values(), 1), *self._taken.values())
        return min(times, default=math.inf) < time.monotonic() - _OVERDUE

    def unsettled(self) -> Tally:
        tally = Tally(findings=list(islice(self._unsettled.values(), 1)))
        tally.counts.update(result.outcome for result in self._unsettled.values())
        return tally

    def add(self, key: str, waiter: Waiter | None = None, *, is_overdue: bool = False) -> None:
        item = self._item(key)
        item.waiters += (waiter,) if waiter else ()
        item.was_unsettled |= is_overdue
        if key in self._taken:
            item.is_repeated = True
        else:
            self._make_ready(key, -math.inf if is_overdue else None)

    def add_failed(self, key: str, failures: int, seconds_ago: float) -> None:
        if key not in self._items:
            self._item(key).failures = failures
            self._rest(key, self._back_off(failures) - seconds_ago)

    def add_postponed(self, key: str, seconds: float) -> None:
        if key not in self._ready and key not in self._taken:
            self._item(key).tried_at = time.monotonic()
            self._end_wait(key)
            self._rest(key, seconds)

    def take(self) -> str | None:
        if not self._ready:
            self.has_keys.clear()
            return None
        key, since = self._ready.popitem(last=False)
        item, self._taken[key] = self._items[key], since
        item.served, item.waiters, item.tried_at = item.waiters, (), time.monotonic()
        return key

    def give_back(self, key: str) -> None:
        item = self._items[key]
        item.waiters, item.served, item.is_repeated = item.waiters + item.served, (), False
        self._make_ready(key, self._taken.pop(key))

    def finish(self, key: str, result: Result | None) -> QueuedKey:
        item = self._items[key]
        del self._taken[key]
        served, item.served = item.served, ()
        if result is None or result.is_settled:
            self._unsettled.pop(key, None)
        else:
            self._unsettled[key], item.was_unsettled = result, True
        if result and result.reason in _HELD:
            item.waiters += served
            self._held[result.reason][key] = None
        else:
            _tell(served, not (result and (result.is_retried or result.outcome is Outcome.FAILED)))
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
        held = self._held[reason]
        for key in list(islice(held, int(min(most, len(held))))):
            self._make_ready(key)

    def end_rests(self) -> None:
        for key in list(self._resting):
            self._make_ready(key)

    def leave_to_pass(self, keys: Iterable[str], started_at: float = math.inf) -> None:
        """Those that were last tried before it started. A sender that waits needs its answer."""
        for key in [key for key in keys if key in self._items]:
            item = self._items[key]
            if item.tried_at < started_at and not (key in self._ready or key in self._taken):
                self._make_ready(key) if item.waiters else self._drop(key)

    def clear(self) -> None:
        for key in [key for key in self._items if key not in self._taken]:
            self._drop(key)

    def _item(self, key: str) -> QueuedKey:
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
        if timer := self._resting.pop(key, None):
            timer.cancel()
        for held in self._held.values():
            held.pop(key, None)

    def _drop(self, key: str) -> None:
        self._end_wait(key)
        self._ready.pop(key, None)
        self._unsettled.pop(key, None)
        self.places -= places_of(key)
        _tell(self._items.pop(key).waiters, is_done=False)


def _tell(waiters: Iterable[Waiter], is_done: bool) -> None:
    for waiter in waiters:
        waiter(is_done)
