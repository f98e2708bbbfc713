"""Limits how many requests a pass has in flight, and how many it sends a second."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from weakref import WeakSet

from objmeta.policy.models import Limits
from objmeta.stores.http.session import THROTTLING_STATUSES, RequestLimiter
from objmeta.stores.protocol import FULL_PAGE

Observer = Callable[[str, int, float], None]  # a request's method, status and seconds

_ENTRIES_IN_PAGES = 32_000
_SMALLEST_PAGE = 50
# A range has this many pages, so that its last, which is partly wasted, adds a fifth at most.
PAGES_A_RANGE = 5
RANGES_AHEAD = 12
_PARTS_AT_ONCE = 4
_MOST_SET_ASIDE = 1000


class RequestShare:
    """Divides the limit on requests in flight among all passes, in equal shares.

    No pass waits for another: a new one has its share at once, and the others shrink to theirs as
    their requests end. So a store that hangs cannot hold what the other passes need.
    """

    def __init__(self, total: int) -> None:
        self._total = total
        self._members: Counter[object] = Counter()
        self._passes = self._ranged_listings = 0
        self.share = total or 1

    @property
    def passes(self) -> int:
        return self._passes

    @property
    def page_size(self) -> int:
        """The size of a listing's pages.

        Pages are most of what passes hold in memory, so their entries are divided among the passes
        too.
        """
        return max(_SMALLEST_PAGE, min(FULL_PAGE, _ENTRIES_IN_PAGES // max(1, self._passes)))

    @property
    def lanes(self) -> int:
        """How many ranges one listing may fetch at once. Each but the first waits in memory."""
        return 1 + RANGES_AHEAD // max(1, self._ranged_listings)

    @contextmanager
    def listing_in_ranges(self) -> Iterator[None]:
        """Counts a listing among those that share the lanes, while the block runs."""
        self._ranged_listings += 1
        try:
            yield
        finally:
            self._ranged_listings -= 1

    @contextmanager
    def joined(self, member: object = None) -> Iterator[None]:
        """Gives a member a share while the block runs. It has one, however often it joins."""
        member = member or object()
        self._members[member] += 1
        self._divide()
        try:
            yield
        finally:
            self._members[member] -= 1
            if not self._members[member]:
                del self._members[member]
            self._divide()

    def _divide(self) -> None:
        self._passes = len(self._members)
        self.share = self._total // (self._passes or 1) or 1


class Gate:
    """A first-come semaphore whose size may change at any time."""

    def __init__(self, size: Callable[[], int]) -> None:
        self._size = size
        self._inside = 0
        self._waiting: deque[asyncio.Future[None]] = deque()

    @property
    def is_overfull(self) -> bool:
        """Whether the size has shrunk below the number of holders."""
        return self._inside > self._size()

    def try_to_enter(self) -> bool:
        """Enters if that needs no wait, and returns whether it did."""
        has_room = not self._waiting and self._inside < self._size()
        self._inside += has_room
        return has_room

    async def enter(self) -> None:
        if self.try_to_enter():
            return
        waiter = asyncio.get_running_loop().create_future()
        self._waiting.append(waiter)
        try:
            await waiter
        except asyncio.CancelledError:
            # A waiter that was admitted just before its cancellation has a place to give back.
            if not waiter.cancelled():
                self.leave()
            raise

    def leave(self) -> None:
        self._inside -= 1
        if self._waiting:
            self.admit()

    def admit(self) -> None:
        """Lets in as many waiters as there is room for."""
        while self._waiting and self._inside < self._size():
            waiter = self._waiting.popleft()
            if not waiter.done():
                self._inside += 1
                waiter.set_result(None)


class Pacer(RequestLimiter):
    """Keeps one policy's requests within its rate, its concurrency and its share.

    It halves the concurrency when the store throttles, and lets it creep back to the ceiling.
    """

    def __init__(
        self, limits: Limits, budget: RequestShare, observe: Observer | None = None
    ) -> None:
        rate = limits.requests_per_second
        # More objects under way than a second's requests would only part reads from their writes.
        self._ceiling = min(limits.concurrency, math.ceil(rate)) if rate else limits.concurrency
        self._allowed = float(self._ceiling)
        self._budget = budget
        self._observe = observe
        self._spacing = 1 / rate if rate else 0.0
        self._next_start = self._last_cut = 0.0
        self._requests = Gate(self.concurrency)
        # Long copies get a quarter of the requests, and take no place from the small objects.
        self._long_copies = Gate(lambda: max(1, self.concurrency() // (4 * _PARTS_AT_ONCE)))
        self._set_aside = 0
        self._object_gates: WeakSet[Gate] = WeakSet()

    def gate_for_objects(self) -> Gate:
        """Returns a new gate that limits how many objects are worked on at once."""
        gate = Gate(self._objects_at_once)
        self._object_gates.add(gate)
        return gate

    def _objects_at_once(self) -> int:
        return self.concurrency() + (self._set_aside and min(self._set_aside, _MOST_SET_ASIDE))

    def parts_at_once(self) -> int:
        """Returns how many parts of one object may be copied at once."""
        return max(1, min(_PARTS_AT_ONCE, self.concurrency() // 4))

    async def begin_long_copy(self) -> None:
        """Waits for a long copy's turn, and lets another object take its place at the gates.

        Unless this is cancelled, the caller must call `end_long_copy`.
        """
        self._set_aside += 1
        for gate in self._object_gates:
            gate.admit()
        try:
            await self._long_copies.enter()
        except asyncio.CancelledError:
            self._set_aside -= 1
            raise

    def end_long_copy(self) -> None:
        self._set_aside -= 1
        self._long_copies.leave()

    def concurrency(self) -> int:
        """Returns how many requests may be in flight at this moment."""
        share = self._budget.share
        return share if share < self._allowed else int(self._allowed)

    def try_to_enter(self) -> bool:
        return not self._spacing and self._requests.try_to_enter()

    async def enter(self) -> None:
        await self._requests.enter()
        if self._spacing:
            now = time.monotonic()
            start = max(now, self._next_start)
            self._next_start = start + self._spacing
            try:
                await asyncio.sleep(start - now)
            except asyncio.CancelledError:
                self._requests.leave()
                raise

    def leave(self, method: str, status: int, seconds: float) -> None:
        if status in THROTTLING_STATUSES:
            # Only here is it known when the request was sent, which may be long after it was asked.
            self.throttled(time.monotonic() - seconds)
        elif 0 < status < 400 and self._allowed < self._ceiling:
            self._allowed = min(self._ceiling, self._allowed + 1 / self._allowed)
        self._requests.leave()
        if self._observe:
            self._observe(method, status, seconds)

    def throttled(self, asked_at: float) -> None:
        """Halves the concurrency, for a throttled request from the monotonic time `asked_at`."""
        # Requests from before the last cut say nothing about the concurrency since.
        if asked_at > self._last_cut:
            self._allowed = max(1.0, self.concurrency() / 2)
            self._last_cut = time.monotonic()


# Released names, which programs may still use.
from objmeta.engine.pacing import RequestShare as Budget  # noqa: E402, F401
