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
# Changes are saved in blocks, ahead of their use. A crash forfeits one block at most.
_SMALLEST_BLOCK = 64
_BLOCKS = 20
_LOTS_AN_INTERVAL = 10


class SimpleChangeBudget:
    """The changes that one run may make.

    A refused edit is given back, or the same few objects would use the budget up in every pass.
    """

    def __init__(
        self, limit: int | None = None, used: int = 0, reserve: Reserve | None = None
    ) -> None:
        """`reserve` saves `committed`, so that a crash cannot give spent changes back."""
        self._limit = math.inf if limit is None else limit
        self.used = used
        self.in_doubt = 0  # So many of the used changes are edits that are still under way.
        self._reserve = None if limit is None else reserve
        self._spare = 0  # So many changes are saved as spent, and are not yet used.
        self._being_reserved = 0
        self._reserving = asyncio.Lock()
        self._resolved = asyncio.Event()

    @property
    def is_used_up(self) -> bool:
        return self.used >= self._limit

    @property
    def is_final(self) -> bool:
        """Whether it is used up, with no edit under way that could be given back."""
        return self.is_used_up and not self.in_doubt

    @property
    def can_spend(self) -> bool:
        """Whether an edit may start with no save before it."""
        return not self.is_used_up and (self._spare > 0 or not self._reserve)

    @property
    def committed(self) -> int:
        """The changes that are used, or may be before the next save."""
        return self.used + self._spare + self._being_reserved

    async def top_up(self) -> None:
        """Saves the next block of changes as spent, unless some are left of the last."""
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
        """Waits while edits under way use the budget up. Returns True if one was given back."""
        has_waited = False
        while self.is_used_up and self.in_doubt:
            has_waited = True
            await self._resolved.wait()
        return has_waited and not self.is_used_up

    def begin_edit(self) -> None:
        self._spend(1)
        self.in_doubt += 1

    def end_edit(self, *, was_refused: bool) -> None:
        if was_refused:
            self._spend(-1)
        self.in_doubt -= 1
        self._resolved.set()
        self._resolved.clear()

    @contextmanager
    def spending(self) -> Iterator[None]:
        """The released form of `begin_edit` and `end_edit`."""
        self.begin_edit()
        was_refused = False
        try:
            yield
        except (UnsafeChangeError, RefusedError):
            was_refused = True
            raise
        finally:
            self.end_edit(was_refused=was_refused)

    def _spend(self, count: int) -> None:
        self.used += count
        self._spare -= count if self._reserve else 0


class ChangeBudget(SimpleChangeBudget):
    """The operator's budget, over all the passes and notified keys of a policy.

    A change counts for one interval from its date. It gets that date only once no pass is under
    way, so that even a long pass makes no more than maxChanges.
    """

    def __init__(self, lots: list[Lot], save: Reserve) -> None:
        super().__init__(None, _sum(lots))
        self._dated = [lot for lot in lots if lot.at is not None]
        self._save = save
        self._interval = math.inf

    def follow(self, spec: Spec) -> None:
        """Takes the limit and the interval from a new spec."""
        limit = spec.limits.max_changes
        self._interval = units.seconds(spec.interval)
        self._limit = math.inf if limit is None else limit
        self._reserve = None if limit is None else self._save

    @property
    def left(self) -> float:
        return max(0, self._limit - self.used)

    @property
    def next_expiry(self) -> float:
        """When the oldest changes stop counting."""
        return (self._dated[0].at or 0) + self._interval if self._dated else math.inf

    def review(self, now: float, *, is_pass_under_way: bool) -> None:
        """Lets old changes expire, and dates the new ones."""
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
        """Starts afresh, as when a person asks for a pass."""
        self.used = self.in_doubt
        self._dated = []

    def lend(self) -> None:
        """Gives all that is left to a Job, since nobody knows what a lost pod has spent."""
        self.release()
        self.used += int(self.left) if self._reserve else 0

    def refund(self, count: int) -> None:
        """Takes back what a Job's pods have reported as unused."""
        self.used = max(self.used - count, _sum(self._dated) + self.in_doubt)

    def lots(self) -> list[Lot]:
        """The budget as a status stores it."""
        undated = self.committed - _sum(self._dated) if self._reserve else 0
        return [*self._dated, *([Lot(count=undated)] if undated > 0 else ())]


def _sum(lots: list[Lot]) -> int:
    return sum(lot.count for lot in lots)


# Released names, which programs may still use.
from objmeta.engine.allowance import SimpleChangeBudget as Allowance  # noqa: E402, F401
