"""Works through the objects that a journal or a saved plan names, in place of a listing."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from objmeta.engine.fixing.object_fixer import ObjectFixer
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.pacing import Pacer
from objmeta.engine.tasks import task_group

T = TypeVar("T")

CHANGED_SINCE = "ChangedSince"


class Replay:
    """Runs some work for each item of a file, for as many objects at once as the pacer allows."""

    def __init__(
        self, fixer: ObjectFixer, pacer: Pacer, on_result: Callable[[Result], None]
    ) -> None:
        self._fixer = fixer
        self._under_way = pacer.gate_for_objects()
        self._on_result = on_result
        self.tally = Tally()

    async def run(self, items: Iterable[T], work: Callable[[T], Awaitable[Result]]) -> Tally:
        """Takes an item only when there is room for it. Raises BucketError as a pass does."""

        async def handle(item: T) -> None:
            result = await work(item)
            self.tally.add(result)
            if result.outcome is not Outcome.IN_SYNC:
                self._on_result(result)
            self._under_way.leave()

        async with task_group() as tasks:
            for item in items:
                await self._under_way.enter()
                if self._fixer.stop:
                    break
                tasks.create_task(handle(item))
        if self._fixer.stop:
            raise self._fixer.stop
        return self.tally
