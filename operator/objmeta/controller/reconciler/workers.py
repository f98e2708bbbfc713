"""Work a policy's queue off, beside its passes and within the same limits and journal."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator
from functools import partial

from objmeta.back_off import BackOff
from objmeta.controller.credentials import secrets, version_of_access
from objmeta.controller.notifications.inbox import Inbox
from objmeta.controller.reconciler.passes import Passes, as_store_errors
from objmeta.engine.listing.named_keys import intent_of
from objmeta.engine.outcomes import REVERTED, Outcome, Result
from objmeta.engine.syncer import Subject, Syncer
from objmeta.engine.tasks import task_group, with_breaks
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import Entry

_BACK_OFF = BackOff(first=1, longest=60)

log = logging.getLogger(__name__)


class Workers:
    def __init__(self, passes: Passes, inbox: Inbox | None) -> None:
        self._passes, self._inbox = passes, inbox
        self._state, self._claim, self._services = passes.state, passes.claim, passes.services
        self._at_work = passes.pacer.gate_for_objects()
        self._taken: set[str] = set()
        self._syncer: Syncer | None = None
        self._made_for: tuple[object, ...] = ()
        self._access: str | None = None
        self._looks_again_at = self._rests_until = 0.0
        self._failures = 0

    async def run(self) -> None:
        try:
            async with task_group() as tasks:
                while True:
                    await self._state.await_keys()
                    await self._at_work.enter()
                    await asyncio.sleep(self._rests_until - time.monotonic())
                    if not await self._start_one(tasks):
                        self._at_work.leave()
        finally:
            for key in self._taken:
                self._state.return_key(key)

    async def _start_one(self, tasks: asyncio.TaskGroup) -> bool:
        if (key := self._state.take_key()) is None:
            return False
        self._taken.add(key)
        async for _, intent in with_breaks(partial(intent_of, self._claim.rulebook), [key]):
            with self._working_on(key, self._syncer):
                if intent:
                    syncer = await self._current_syncer()
                    tasks.create_task(self._work(syncer, key, Subject(None, intent)))
                    return True
                self._finish(key, None)
        return False

    async def _current_syncer(self) -> Syncer:
        """It lasts until an error, the next pass, or a change of the credentials."""
        state = self._state
        if time.monotonic() >= self._looks_again_at:
            access = await version_of_access(self._services, self._claim.policy, afresh=False)
            self._access = self._access if access is None else access
            self._looks_again_at = time.monotonic() + secrets.POLL_EVERY
        made_for = state.pass_id, self._access, state.stopped_passes
        if not self._syncer or self._made_for != made_for:
            self._syncer, syncer = None, self._passes.new_syncer()
            await syncer.locate()
            self._syncer, self._made_for = syncer, made_for
        return self._syncer

    async def _work(self, syncer: Syncer, key: str, subject: Subject) -> None:
        with self._working_on(key, syncer), self._services.runtime.budget.joined(syncer.pacer):
            result = await syncer.sync(Entry(key), subject)
            self._failures = 0
            self._set_error("bucket", None)
            if result and (result.outcome is Outcome.FAILED or result.reason == REVERTED):
                self._set_error("object", f"{key}: {result.reason}: {result.message}")
            elif result and result.was_written:
                self._set_error("object", None)
            if result and result.outcome in (Outcome.DRIFTED, Outcome.SKIPPED):
                await (
                    self._state.persist_pending_keys()
                )  # Its sender is about to hear that it is dealt with.
            self._finish(key, result)
            if (stop := syncer.fixer.stop) and not self._state.breaker.is_open:
                raise stop
        self._at_work.leave()

    @contextlib.contextmanager
    def _working_on(self, key: str, syncer: Syncer | None) -> Iterator[None]:
        """Trouble with the whole bucket is not the key's fault, and makes all workers pause."""
        try:
            with as_store_errors(self._passes.name):
                yield
        except StoreError as error:
            if key in self._taken:
                self._taken.remove(key)
                self._state.return_key(key)
            if self._syncer in (syncer, None) and time.monotonic() >= self._rests_until:
                self._syncer = None
                self._failures += 1
                self._rests_until = time.monotonic() + _BACK_OFF.pause(self._failures)
                problem = f"{error.reason}: {error.message}"
                log.warning(
                    "keys have to wait: %s", error.in_full, extra={"policy": self._passes.name}
                )
                self._set_error("bucket", problem)

    def _finish(self, key: str, result: Result | None) -> None:
        self._taken.remove(key)
        self._state.finish_key(key, result)

    def _set_error(self, part: str, problem: str | None) -> None:
        if self._inbox:
            self._inbox.set_error(part, problem)
