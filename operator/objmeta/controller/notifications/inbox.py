"""The notified keys of one policy, from their receipt until they are done with."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

Waiter = Callable[[bool], None]  # told once whether its key was settled

RETRY_PAUSES = (2.0, 10.0, 60.0)
_CHARACTERS_A_PLACE = 128


@dataclass(slots=True)
class _Ticket:
    received_at: float
    waiters: tuple[Waiter, ...] = ()
    failures: int = 0

    def tell(self, is_settled: bool) -> None:
        waiters, self.waiters = self.waiters, ()
        for waiter in waiters:
            waiter(is_settled)


class Inbox:
    """Repeats are merged. One that comes after its key was taken needs a read of its own."""

    def __init__(self, capacity: Callable[[], int]) -> None:
        self._capacity = capacity
        self._ready: OrderedDict[str, _Ticket] = OrderedDict()
        self._taken: dict[str, _Ticket] = {}
        self._behind_taken: dict[str, _Ticket] = {}
        self._resting: dict[str, asyncio.TimerHandle] = {}
        self._places = 0
        self.has_keys = asyncio.Event()
        self.has_overflowed = asyncio.Event()  # Whoever makes up for it clears it.
        self._has_changed = asyncio.Event()

    def __len__(self) -> int:
        return len(self._ready) + len(self._taken) + len(self._behind_taken) + len(self._resting)

    def put(self, keys: Iterable[str], waiter: Waiter | None = None) -> None:
        """If they are too many, all that waits is given up."""
        now = time.monotonic()
        for key in keys:
            self._places += _places(key)
            self._add(key, _Ticket(now, (waiter,) if waiter else ()))
        if self._places > self._capacity():
            self.clear()
            self.overflow()

    def overflow(self) -> None:
        self.has_overflowed.set()
        self._has_changed.set()

    async def has_work(self) -> None:
        while not (self.has_keys.is_set() or self.has_overflowed.is_set()):
            self._has_changed.clear()
            await self._has_changed.wait()

    def take(self, most: int) -> list[str]:
        taken = dict(self._ready.popitem(last=False) for _ in range(min(most, len(self._ready))))
        self._taken |= taken
        if not self._ready:
            self.has_keys.clear()
        return list(taken)

    def settle(self, key: str) -> float:
        """Returns the seconds since its receipt."""
        ticket = self._hand_in(key)
        self._drop(key, ticket, is_settled=True)
        return time.monotonic() - ticket.received_at

    def fail(self, key: str) -> None:
        """It gets a few more tries, and is then left to the passes."""
        ticket = self._hand_in(key)
        if ticket.failures == len(RETRY_PAUSES) or key in self._resting:
            self._drop(key, ticket, is_settled=False)
            return
        ticket.tell(False)
        pause, ticket.failures = RETRY_PAUSES[ticket.failures], ticket.failures + 1
        self._resting[key] = asyncio.get_running_loop().call_later(pause, self._wake, key, ticket)

    def give_back(self, keys: Iterable[str]) -> None:
        """Those that were taken, and not tried."""
        for key in keys:
            self._add(key, self._hand_in(key))

    def clear(self) -> None:
        for key, timer in self._resting.items():
            timer.cancel()
            self._places -= _places(key)
        for tickets in (self._ready, self._behind_taken):
            for key, ticket in tickets.items():
                self._drop(key, ticket, is_settled=False)
        self._ready, self._behind_taken, self._resting = OrderedDict(), {}, {}
        self.has_keys.clear()

    def _add(self, key: str, ticket: _Ticket) -> None:
        tickets = self._behind_taken if key in self._taken else self._ready
        if earlier := tickets.get(key):
            earlier.received_at = min(earlier.received_at, ticket.received_at)
            earlier.waiters += ticket.waiters
            self._places -= _places(key)
        else:
            tickets[key] = ticket
        if self._ready:
            self.has_keys.set()
            self._has_changed.set()

    def _hand_in(self, key: str) -> _Ticket:
        ticket = self._taken.pop(key)
        if repeat := self._behind_taken.pop(key, None):
            self._add(key, repeat)
        return ticket

    def _wake(self, key: str, ticket: _Ticket) -> None:
        del self._resting[key]
        self._add(key, ticket)

    def _drop(self, key: str, ticket: _Ticket, *, is_settled: bool) -> None:
        self._places -= _places(key)
        ticket.tell(is_settled)


def _places(key: str) -> int:
    return 1 + len(key) // _CHARACTERS_A_PLACE
