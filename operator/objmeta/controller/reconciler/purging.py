"""Works off what a policy owes to one CDN, beside its passes and notified keys."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from functools import partial

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.edge import Edge
from objmeta.cdn.purger import PurgeProgress, Purger
from objmeta.controller.credentials import credentials_of, credentials_of_cdn
from objmeta.controller.reconciler import purges
from objmeta.controller.reconciler.passes import Passes
from objmeta.engine.claims import RivalWrites
from objmeta.engine.connection import Connection
from objmeta.engine.tasks import task_group
from objmeta.policy.text import count_of, printable

_GATHERING = 0.05  # for the keys of one notification to share a call
_LAST_TRY = 10.0
_MOST_NAMED = 20

log = logging.getLogger(__name__)


class Purging:
    def __init__(self, passes: Passes, index: int) -> None:
        policy, services = passes.claim.policy, passes.services
        assert policy.spec.cdn
        cdn, runtime = policy.spec.cdn[index], services.runtime
        self._state, self._index, self._name = passes.state, index, passes.name
        self._queue = passes.state.purge_queue(index)
        keys = partial(credentials_of, services, policy)
        connect = partial(Connection, policy.spec.bucket, keys, runtime, passes.pacer)
        credentials = partial(credentials_of_cdn, services, policy, cdn)
        self._purger = Purger(cdn, credentials, passes.claim.rulebook, connect, runtime)
        self._edge = Edge(self._purger, lambda key: self._state.send(RivalWrites(key)))

    async def run(self) -> None:
        async with task_group() as tasks:
            tasks.create_task(self._keep_purging())
            tasks.create_task(self._keep_checking())

    async def try_a_last_time(self) -> None:
        """For a policy that is deleted, and so leaves no status to go on from."""
        receipt = PurgeProgress(self._queue.unsent)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_TRY):
                await self._purger.purge(receipt, self._queue.paths_left, awaits_tasks=False)
        if left := receipt.left.entries():
            named = ", ".join(printable(entry, 200) for entry in left[:_MOST_NAMED])
            self._log(logging.WARNING, f"{len(left):,} not purged; see objmeta purge: {named}")

    async def _keep_purging(self) -> None:
        queue = self._queue
        while True:
            await self._until(lambda: min(queue.next_send, queue.next_probe))
            if queue.next_send <= time.monotonic():
                await asyncio.sleep(_GATHERING if queue.can_fold else 0)
                receipt = await self._purge(self._state.take_purges(self._index), queue.paths_left)
                self._state.send(purges.Purged(self._index, receipt))
            else:
                await self._purge(probe := queue.probe(), math.inf)
                verdict = await self._edge.check(probe.samples)
                is_fresh = not (verdict.stale or verdict.unreadable)
                self._state.send(purges.EdgeProbed(self._index, is_fresh))

    async def _purge(self, backlog: Backlog, most_paths: float) -> PurgeProgress:
        await self._purger.purge(receipt := PurgeProgress(backlog), most_paths)
        if receipt.purged:
            level = logging.INFO if self._queue.can_fold else logging.DEBUG  # Those may cost.
            self._log(level, f"purged {count_of(receipt.purged, 'path')}")
        if receipt.error:
            self._log(logging.WARNING, f"the purge failed: {receipt.error.in_full}")
        return receipt

    async def _keep_checking(self) -> None:
        while True:
            await self._until(lambda: self._queue.next_check)
            verdict = await self._edge.check(self._state.take_samples(self._index))
            self._state.send(purges.EdgeChecked(self._index, verdict))

    async def _until(self, moment: Callable[[], float]) -> None:
        while (at := moment()) > time.monotonic():
            seconds = None if at == math.inf else max(at - time.monotonic(), 0.001)
            await self._state.until(partial(lambda known: moment() != known, at), seconds)

    def _log(self, level: int, text: str) -> None:
        log.log(level, "%s: %s", self._purger.cdn.url, text, extra={"policy": self._name})
