"""Sends a queue's purges to one CDN, and checks the edge afterwards.

The operator keeps a worker running, so that it retries and probes. The CLI only takes its steps.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.edge import Edge
from objmeta.cdn.purger import PurgeProgress, Purger
from objmeta.cdn.queue import PurgeQueue
from objmeta.engine.tasks import task_group
from objmeta.policy.text import count_of

# The keys of one notification share a call if they come within this many seconds.
_GATHERING = 0.05

# It waits until a condition holds, for at most so many seconds if they are given.
Until = Callable[[Callable[[], object], float | None], Awaitable[None]]
Log = Callable[[int, str], None]  # It takes a level of `logging`, and a line.


class PurgeWorker:
    """Works off what is owed to one CDN."""

    def __init__(
        self,
        queue: PurgeQueue,
        purger: Purger,
        *,
        on_change: Callable[[], None] = lambda: None,
        on_drift: Callable[[str], None] | None = None,
        log: Log = lambda level, line: None,
    ) -> None:
        """`on_change` follows each change of the queue.

        `on_drift` hears of each key that a check finds to have drifted in the store itself.
        """
        self.queue = queue
        self.purger = purger
        self._edge = Edge(purger, on_drift)
        self._on_change = on_change
        self._log = log

    async def send_due(self, *, awaits_tasks: bool = True) -> None:
        """Purges all that is due. Whatever is not purged, even on cancellation, is due again."""
        progress = PurgeProgress(self.queue.take_due())
        try:
            await self._purge(progress, self.queue.paths_left, awaits_tasks)
        finally:
            self.queue.purged_as(progress)
            self._on_change()

    async def check_sent(self) -> None:
        """Compares a sample of what was purged with the store."""
        self.queue.checked_as(await self._edge.check(self.queue.take_samples()))
        self._on_change()

    async def keep_running(self, until: Until) -> None:
        """Takes each step when the queue says that it is time. `until` wakes on its changes."""
        async with task_group() as tasks:
            tasks.create_task(self._keep_purging(until))
            tasks.create_task(self._keep_checking(until))

    async def _keep_purging(self, until: Until) -> None:
        queue = self.queue
        while True:
            await _sleep_until(lambda: min(queue.next_send, queue.next_probe), until)
            if queue.next_send <= time.monotonic():
                await asyncio.sleep(_GATHERING if queue.can_fold else 0)
                await self.send_due()
            else:
                await self._probe(queue.probe())

    async def _keep_checking(self, until: Until) -> None:
        while True:
            await _sleep_until(lambda: self.queue.next_check, until)
            await self.check_sent()

    async def _probe(self, stale_key: Backlog) -> None:
        """Purges one stale key again, to learn whether purges work by now."""
        await self._purge(PurgeProgress(stale_key), math.inf, awaits_tasks=True)
        check = await self._edge.check(stale_key.samples)
        self.queue.probed_as(is_fresh=not (check.stale or check.unreadable))
        self._on_change()

    async def _purge(self, progress: PurgeProgress, most_paths: float, awaits_tasks: bool) -> None:
        await self.purger.purge(progress, most_paths, awaits_tasks=awaits_tasks)
        if progress.purged:
            # The vendors that fold paths into folders are those that may charge for them.
            level = logging.INFO if self.queue.can_fold else logging.DEBUG
            self._log(level, f"purged {count_of(progress.purged, 'path')}")
        if progress.error:
            self._log(logging.WARNING, f"the purge failed: {progress.error.in_full}")


async def _sleep_until(moment: Callable[[], float], until: Until) -> None:
    """The moment may move while we wait."""
    while (at := moment()) > time.monotonic():
        seconds = None if at == math.inf else max(at - time.monotonic(), 0.001)
        await until(partial(lambda known: moment() != known, at), seconds)
