"""Fetches ranges ahead of their turn, and hands their pages on in order."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing

from objmeta.engine.pacing import PAGES_A_RANGE
from objmeta.stores.protocol import Entry

Pages = AsyncGenerator[list[Entry], None]
# The keys past the first, and up to the second if there is one.
ListRange = Callable[[str, str | None], Pages]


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
