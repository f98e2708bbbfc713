"""Lists side by side, between keys that the last listing has shown, and still in order."""

import asyncio
from bisect import bisect_right
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from contextlib import aclosing
from operator import lt

from objmeta.engine.pacing import PAGES_A_RANGE
from objmeta.policy.fields import to_bytes
from objmeta.stores.protocol import FULL_PAGE, Entry

Pages = AsyncGenerator[list[Entry], None]
# The keys past the first, and up to the second if there is one.
ListRange = Callable[[str, str | None], Pages]

# A little short of whole pages, so that a few uploads cost no request.
KEYS_A_RANGE = PAGES_A_RANGE * FULL_PAGE - 100
_SAMPLES = 2048


class Boundaries:
    """Any keys in order would do: what has changed since only makes the ranges uneven."""

    def __init__(self) -> None:
        self.keys: list[str] = []
        self.is_in_order = True  # else the store sorts otherwise, and ranges would miss keys

    async def pages(
        self, list_range: ListRange, lanes: Callable[[], int], after: str = ""
    ) -> Pages:
        """Learns the boundaries for the next time as it goes."""
        old, start = self.keys, bisect_right(self.keys, to_bytes(after), key=to_bytes)
        learnt, last, count, is_in_order = old[:start], to_bytes(after), 0, True
        ranges = zip([after, *old[start:]], [*old[start:], None], strict=True)
        try:
            async with aclosing(_side_by_side(ranges, list_range, lanes)) as pages:
                async for page in pages:
                    keys = [last, *[to_bytes(entry.key) for entry in page]]
                    is_in_order &= all(map(lt, keys, keys[1:]))
                    last, position = keys[-1], max(0, KEYS_A_RANGE - count - 1)
                    count += len(page)
                    while (position := _marker_from(page, position)) < len(page):
                        learnt.append(page[position].key)
                        count, position = len(page) - position - 1, position + KEYS_A_RANGE
                    yield page
            old = []
        finally:
            unreached = old[bisect_right(old, last, key=to_bytes) :]
            self.keys, self.is_in_order = learnt + unreached if is_in_order else [], is_in_order


class Cutter:
    """Divides the keys that it is shown, in order, into parts of about equal size."""

    def __init__(self) -> None:
        self._samples: list[str] = []
        self._stride, self._since = 1, 0

    def add(self, key: str) -> None:
        self._since += 1
        if self._since >= self._stride and key.isprintable():
            self._samples.append(key)
            self._since = 0
            if len(self._samples) == _SAMPLES:
                self._samples, self._stride = self._samples[1::2], 2 * self._stride

    def cuts(self, parts: int) -> list[str]:
        """The last key of each part but the last. Empty if the keys are too few."""
        samples = self._samples if len(self._samples) >= parts else ()
        return [samples[len(samples) * n // parts - 1] for n in range(1, parts) if samples]


def _marker_from(page: Sequence[Entry], position: int) -> int:
    """Not every store takes a control character in a marker."""
    while position < len(page) and not page[position].key.isprintable():
        position += 1
    return position


async def _side_by_side(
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
