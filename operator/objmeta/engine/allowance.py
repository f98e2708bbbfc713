"""The change budget: how many more objects `limits.maxChanges` allows."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from objmeta.engine.writer import RefusedError
from objmeta.policy import units
from objmeta.policy.models import Spec
from objmeta.policy.status import Lot
from objmeta.stores.errors import UnsafeChangeError

Reserve = Callable[[], Awaitable[None]]
# A crash forfeits one block at most.
_SMALLEST_BLOCK, _BLOCKS = 64, 20
_LOTS_AN_INTERVAL = 10


class SimpleChangeBudget:
    """What a pass spends from. Refusals are given back, or they would block the rest for good."""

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


class ChangeBudget(SimpleChangeBudget):
    """The owner's side of it, over all passes of a policy.

    A change counts for one interval from its date. It gets that once no pass is under way, so
    that no pass makes more than maxChanges.
    """

    def __init__(self, lots: list[Lot], save: Reserve) -> None:
        super().__init__(None, _sum(lots))
        self._dated = [lot for lot in lots if lot.at is not None]
        self._save, self._interval = save, math.inf

    def follow(self, spec: Spec) -> None:
        limit, self._interval = spec.limits.max_changes, units.seconds(spec.interval)
        self._limit, self._reserve = (math.inf, None) if limit is None else (limit, self._save)

    @property
    def left(self) -> float:
        return max(0, self._limit - self.used)

    @property
    def next_expiry(self) -> float:
        return (self._dated[0].at or 0) + self._interval if self._dated else math.inf

    def review(self, now: float, *, is_pass_under_way: bool) -> None:
        while now >= self.next_expiry:
            self.used -= self._dated.pop(0).count
        if not self._reserve:
            self.renew()
        count = self.used - self.in_doubt - _sum(self._dated)
        if count > 0 and not is_pass_under_way:
            width = self._interval / _LOTS_AN_INTERVAL
            if self._dated and (self._dated[-1].at or 0) // width == now // width:
                count += self._dated.pop().count
            self._dated.append(Lot(count=count, at=now))

    def renew(self) -> None:
        self.used, self._dated = self.in_doubt, []

    def lend(self) -> None:
        """All that is left, to a Job: nobody knows what a lost pod has spent."""
        self.release()
        self.used += int(self.left) if self._reserve else 0

    def refund(self, count: int) -> None:
        self.used = max(self.used - count, _sum(self._dated) + self.in_doubt)

    def lots(self) -> list[Lot]:
        undated = self.committed - _sum(self._dated) if self._reserve else 0
        return [*self._dated, *([Lot(count=undated)] if undated > 0 else ())]


def _sum(lots: list[Lot]) -> int:
    return sum(lot.count for lot in lots)


# Released names, which programs may still use.
from objmeta.engine.allowance import SimpleChangeBudget as Allowance  # noqa: E402, F401
