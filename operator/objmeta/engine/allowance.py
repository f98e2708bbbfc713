"""How many more objects a pass may change."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from objmeta.engine.writer import RefusedError
from objmeta.stores.errors import UnsafeChangeError

Reserve = Callable[[], Awaitable[None]]
# A crash forfeits one block at most.
_SMALLEST_BLOCK, _BLOCKS = 64, 20


class Allowance:
    """Only objects that may have been changed use it up: refusals would block the rest for good."""

    def __init__(
        self, limit: int | None = None, used: int = 0, reserve: Reserve | None = None
    ) -> None:
        """`reserve` stores `committed`, so that a crash cannot give it back."""
        self._limit = math.inf if limit is None else limit
        self.used = used
        self.in_doubt = 0  # the edits under way, among the used
        self._reserve = None if limit is None else reserve
        self._spare = self._being_reserved = 0
        self._reserving = asyncio.Lock()
        self._resolved = asyncio.Event()

    @property
    def is_used_up(self) -> bool:
        return self.used >= self._limit

    @property
    def is_final(self) -> bool:
        """Used up, with no edit under way that could give its part back."""
        return self.is_used_up and not self.in_doubt

    @property
    def can_spend(self) -> bool:
        return not self.is_used_up and (self._spare > 0 or not self._reserve)

    @property
    def committed(self) -> int:
        """What is used, or may be without another word."""
        return self.used + self._spare + self._being_reserved

    async def top_up(self) -> None:
        async with self._reserving:
            if self._reserve and not (self._spare or self.is_used_up):
                block = max(_SMALLEST_BLOCK, self._limit // _BLOCKS)
                self._being_reserved = int(min(block, self._limit - self.used))
                try:
                    await self._reserve()
                    self._spare += self._being_reserved
                finally:
                    self._being_reserved = 0

    def release(self) -> None:
        """Gives back what was reserved, and not used."""
        self._spare = 0

    async def await_refund(self) -> bool:
        """If it is used up by edits still under way, whether one of them gave its part back."""
        has_waited = False
        while self.is_used_up and self.in_doubt:
            has_waited = True
            await self._resolved.wait()
        return has_waited and not self.is_used_up

    @contextmanager
    def spending(self) -> Iterator[None]:
        self._spend(1)
        self.in_doubt += 1
        try:
            yield
        except (UnsafeChangeError, RefusedError):
            self._spend(-1)
            raise
        finally:
            self.in_doubt -= 1
            self._resolved.set()
            self._resolved.clear()

    def _spend(self, count: int) -> None:
        self.used += count
        self._spare -= count if self._reserve else 0
