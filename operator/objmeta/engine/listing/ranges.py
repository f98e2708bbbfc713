"""Lists a bucket side by side, between keys that the last listing has shown."""

import asyncio
from bisect import bisect_right
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import aclosing
from operator import lt

from objmeta.engine.pacing import PAGES_A_RANGE, RANGES_AHEAD, Gate
from objmeta.engine.tasks import task_group
from objmeta.policy.fields import to_bytes
from objmeta.stores.protocol import FULL_PAGE, Entry

# A little short of whole pages, so that a few uploads cost no request.
KEYS_A_RANGE = PAGES_A_RANGE * FULL_PAGE - 100
_LONGEST_LANDMARK = 256

Pages = AsyncGenerator[list[Entry], None]
# The keys past the first, and up to the second if there is one.
ListRange = Callable[[str, str | None], Pages]
Consume = Callable[[list[Entry]], Awaitable[None] | None]


class Boundaries:
    """Any keys in order would do: what has changed since only makes the ranges uneven."""

    def __init__(self, keys: Iterable[str] = ()) -> None:
        self.keys = sorted(set(keys), key=to_bytes)
        self.is_in_order = True  # else the store sorts otherwise, and ranges would miss keys

    def landmarks(self) -> list[str]:
        """Few enough for a status, and evenly spread."""
        keys, parts = self.keys, RANGES_AHEAD + 1
        spread = (keys[len(keys) * n // parts] for n in range(1, parts) if keys)
        return list(dict.fromkeys(key[:_LONGEST_LANDMARK] for key in spread))

    async def pages(
        self, list_range: ListRange, lanes: Callable[[], int], after: str = ""
    ) -> Pages:
        """In order. Learns the boundaries for the next time as it goes."""
        old, start = self.keys, bisect_right(self.keys, to_bytes(after), key=to_bytes)
        learnt, last, count, is_in_order = old[:start], to_bytes(after), 0, True
        if not old[start:]:  # A first listing can take hours, and a restart should find its keys.
            self.keys = learnt
        ranges = zip([after, *old[start:]], [*old[start:], None], strict=True)
        try:
            async with aclosing(side_by_side(ranges, list_range, lanes)) as pages:
                async for page in pages:
                    keys = [last, *[to_bytes(entry.key) for entry in page]]
                    is_in_order &= all(map(lt, keys, keys[1:]))
                    last, position = keys[-1], max(0, KEYS_A_RANGE - count - 1)
                    count += len(page)
                    while (position := _marker_from(page, position)) < len(page):
                        learnt.append(page[position].key)
                        count, position = len(page) - position - 1, position + KEYS_A_RANGE
                    if not is_in_order:
                        learnt.clear()
                    yield page
            old = []
        finally:
            unreached = old[bisect_right(old, last, key=to_bytes) :]
            self.keys, self.is_in_order = learnt + unreached if is_in_order else [], is_in_order

    async def sweep(
        self,
        list_range: ListRange,
        lanes: Callable[[], int],
        until: str,
        consume: Consume,
    ) -> None:
        """In any order, so that no range waits for another, however wide they are."""
        count = bisect_right(self.keys, to_bytes(until), key=to_bytes)
        ends = list(dict.fromkeys([*self.keys[:count], until]))
        parts, gate = [Boundaries() for _ in ends], Gate(lanes)

        async def sweep_part(part: Boundaries, after: str, end: str) -> None:
            try:
                pages = part.pages(lambda start, _: list_range(start, end), lambda: 1, after)
                async with aclosing(pages):
                    async for page in pages:
                        if consuming := consume(page):
                            await consuming
            finally:
                gate.leave()

        async with task_group() as tasks:
            for part, after, end in zip(parts, ["", *ends], ends, strict=False):
                await gate.enter()
                tasks.create_task(sweep_part(part, after, end))
        learnt = {*self.keys, *(key for part in parts for key in part.keys)}
        self.is_in_order = all(part.is_in_order for part in parts)
        self.keys = sorted(learnt, key=to_bytes) if self.is_in_order else []


def _marker_from(page: Sequence[Entry], position: int) -> int:
    """Not every store takes a control character in a marker."""
    while position < len(page) and not page[position].key.isprintable():
        position += 1
    return position


async def side_by_side(
    ranges: Iterator[tuple[str, str | None]], list_range: ListRange, lanes: Callable[[], int]
) -> Pages:
    ahead: deque[_Lane] = deque()
    try:
        while True:
            if ahead:
                current = ahead.popleft().pages()
            elif bounds := next(ranges, None):
                current = list_range(*bounds)
            else:
                return
            while len(ahead) + 1 < lanes() and (bounds := next(ranges, None)):
                ahead.append(_Lane(list_range(*bounds)))
            async with aclosing(current):
                async for page in current:
                    yield page
    finally:
        for lane in ahead:
            lane.fetching.cancel()


class _Lane:
    """A range that is fetched before its turn. One that has grown waits with the rest."""

    def __init__(self, source: Pages) -> None:
        self._fetched: asyncio.Queue[list[Entry] | Exception | None] = asyncio.Queue(PAGES_A_RANGE)
        self.fetching = asyncio.create_task(self._fetch(source))

    async def pages(self) -> Pages:
        try:
            while isinstance(page := await self._fetched.get(), list):
                yield page
            if page:
                raise page
        finally:
            self.fetching.cancel()

    async def _fetch(self, source: Pages) -> None:
        ending = None
        try:
            async for page in source:
                await self._fetched.put(page)
        except Exception as error:  # It is raised in its turn, after all that comes before.
            ending = error
        await self._fetched.put(ending)
