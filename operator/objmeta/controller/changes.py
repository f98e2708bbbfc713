"""Keeps `limits.maxChanges` for a sliding interval, in the status, over all passes of a policy."""

from collections.abc import Awaitable, Callable

from objmeta.engine.allowance import Allowance
from objmeta.policy import units
from objmeta.policy.models import Spec
from objmeta.policy.status import Lot, Schedule

_LOTS_AN_INTERVAL = 10


class Changes:
    """A change counts for one interval from its date, which it gets once its pass is over."""

    def __init__(
        self, spec: Spec, schedule: Schedule, save: Callable[[], Awaitable[None]] | None
    ) -> None:
        self._interval = units.seconds(spec.interval)
        self._schedule = schedule
        self._save = save
        self._is_limited = spec.limits.max_changes is not None
        stored = schedule.changes if self._is_limited else []
        self._dated = [lot for lot in stored if lot.at is not None]
        self.allowance = Allowance(spec.limits.max_changes, _sum(stored), self._reserve)

    def expire(self, now: float) -> None:
        kept = [lot for lot in self._dated if now < (lot.at or 0) + self._interval]
        self.allowance.used -= _sum(self._dated) - _sum(kept)
        self._dated = kept
        self.record()

    def date(self, now: float) -> None:
        count = self.allowance.used - self.allowance.in_doubt - _sum(self._dated)
        if count > 0 and self._is_limited:
            width = self._interval / _LOTS_AN_INTERVAL
            if self._dated and (self._dated[-1].at or 0) // width == now // width:
                count += self._dated.pop().count
            self._dated.append(Lot(count=count, at=now))
        self.record()

    def renew(self) -> None:
        self.allowance.used, self._dated = self.allowance.in_doubt, []
        self.record()

    def record(self) -> None:
        undated = self.allowance.committed - _sum(self._dated) if self._is_limited else 0
        self._schedule.changes = [*self._dated, *([Lot(count=undated)] if undated > 0 else ())]

    async def _reserve(self) -> None:
        self.record()
        if self._save:
            await self._save()


def _sum(lots: list[Lot]) -> int:
    return sum(lot.count for lot in lots)
