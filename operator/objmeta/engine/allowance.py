"""How many more objects a pass may change."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from objmeta.engine.writer import RefusedError
from objmeta.stores.errors import UnsafeChangeError

Reserve = Callable[[int], Awaitable[None]]
# A crash forfeits one block at most.
_SMALLEST_BLOCK, _BLOCKS = 64, 20


class Allowance:
    """Only objects that may have been changed use it up: refusals would block the rest for good."""

    def __init__(
        self, limit: int | None = None, used: int = 0, reserve: Reserve | None = None
    ) -> None:
        """`reserve` stores that so much is used, so that a crash cannot give it back."""
        self._limit = math.inf if limit is None else limit
        self.used = used
        self._reserve = reserve
        self._reserved = math.inf if reserve is None or limit is None else used
        self._reserving = asyncio.Lock()
        self._in_doubt = 0
        self._resolved = asyncio.Event()

    @property
    def is_used_up(self) -> bool:
        return self.used >= self._limit

    @property
    def is_final(self) -> bool:
        """Used up, with no edit under way that could give its part back."""
        return self.is_used_up and not self._in_doubt

    @property
    def can_spend(self) -> bool:
        return self.used < min(self._limit, self._reserved)

    async def top_up(self) -> None:
        async with self._reserving:
            if self._reserve and self._reserved <= self.used < self._limit:
                block = max(_SMALLEST_BLOCK, self._limit // _BLOCKS)
                wanted = int(min(self._limit, self.used + block))
                await self._reserve(wanted)
                self._reserved = wanted

    async def await_refund(self) -> bool:
        """If it is used up by edits still under way, whether one of them gave its part back."""
        has_waited = False
        while self.is_used_up and self._in_doubt:
            has_waited = True
            await self._resolved.wait()
        return has_waited and not self.is_used_up

    @contextmanager
    def spending(self) -> Iterator[None]:
        self.used += 1
        self._in_doubt += 1
        try:
            yield
        except (UnsafeChangeError, RefusedError):
            self.used -= 1
            raise
        finally:
            self._in_doubt -= 1
            self._resolved.set()
            self._resolved.clear()
