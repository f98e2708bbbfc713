"""Lists several ranges of a bucket at once, between keys that the last listing has shown."""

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

# A range is a little short of whole pages, so that a few uploads cost no extra request.
KEYS_A_RANGE = PAGES_A_RANGE * FULL_PAGE - 100
_LONGEST_LANDMARK = 256

Pages = AsyncGenerator[list[Entry], None]
# A ListRange lists the keys past its first argument, and up to its second unless that is None.
ListRange = Callable[[str, str | None], Pages]
Consume = Callable[[list[Entry]], Awaitable[None] | None]


class Boundaries:
    """The keys that divide a bucket into ranges, as learnt from earlier listings.

    Any sorted keys would do: what has changed in the bucket since only makes the ranges uneven.
    """

    def __init__(self, keys: Iterable[str] = ()) -> None:
        self.keys = sorted(set(keys), key=to_bytes)
        # This is false if the store does not sort keys by their bytes. Ranges would then miss keys.
        self.is_in_order = True

    def landmarks(self) -> list[str]:
        """Returns evenly spread boundaries, few and short enough to be saved in a status."""
        keys = self.keys
        parts = RANGES_AHEAD + 1
        spread = (keys[len(keys) * n // parts] for n in range(1, parts) if keys)
        return list(dict.fromkeys(key[:_LONGEST_LANDMARK] for key in spread))

    async def pages(
        self, list_range: ListRange, lanes: Callable[[], int], after: str = ""
    ) -> Pages:
        """Yields the pages past `after` in order, and learns the boundaries for the next time.

        `lanes` gives the number of ranges that may be fetched at once.
        """
        old = self.keys
        start = bisect_right(self.keys, to_bytes(after), key=to_bytes)
        learnt = old[:start]
        last = to_bytes(after)
        count = 0
        is_in_order = True
        # A first listing can take hours, so its boundaries are published as they are learnt, for a
        # restart to find.
        if not old[start:]:
            self.keys = learnt
        ranges = zip([after, *old[start:]], [*old[start:], None], strict=True)
        try:
            async with aclosing(side_by_side(ranges, list_range, lanes)) as pages:
                async for page in pages:
                    keys = [last, *[to_bytes(entry.key) for entry in page]]
                    is_in_order &= all(map(lt, keys, keys[1:]))
                    last = keys[-1]
                    position = max(0, KEYS_A_RANGE - count - 1)
                    count += len(page)
                    while (position := _marker_from(page, position)) < len(page):
                        learnt.append(page[position].key)
                        count = len(page) - position - 1
                        position += KEYS_A_RANGE
                    if not is_in_order:
                        learnt.clear()
                    yield page
            old = []
        finally:
            unreached = old[bisect_right(old, last, key=to_bytes) :]
            self.keys = learnt + unreached if is_in_order else []
            self.is_in_order = is_in_order

    async def sweep(
        self,
        list_range: ListRange,
        lanes: Callable[[], int],
        until: str,
        consume: Consume,
    ) -> None:
        """Gives `consume` the pages of the keys up to `until`, and learns more boundaries.

        The pages come in any order, so that no range waits for another, however wide they are.
        """
        count = bisect_right(self.keys, to_bytes(until), key=to_bytes)
        ends = list(dict.fromkeys([*self.keys[:count], until]))
        parts = [Boundaries() for _ in ends]
        gate = Gate(lanes)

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
    """Returns the first position from `position` on whose key can serve as a marker.

    Not every store takes a control character in a marker. With no such key, the result is past the
    page's end.
    """
    while position < len(page) and not page[position].key.isprintable():
        position += 1
    return position


async def side_by_side(
    ranges: Iterator[tuple[str, str | None]], list_range: ListRange, lanes: Callable[[], int]
) -> Pages:
    """Yields the pages of the ranges in order, while the next ranges are fetched ahead."""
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
    """A range that is fetched before its turn.

    Only PAGES_A_RANGE pages are queued, so a range that has grown waits for its turn to fetch the
    rest.
    """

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
        # The error is raised in its turn, after all the pages that come before it.
        except Exception as error:
            ending = error
        await self._fetched.put(ending)
