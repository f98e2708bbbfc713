"""Syncs the keys of a policy's work queue, beside its passes and with their limits and journal."""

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
    """Takes keys from the work queue, and syncs each in a task of its own."""

    def __init__(self, passes: Passes, inbox: Inbox | None) -> None:
        self._passes = passes
        self._inbox = inbox
        self._state = passes.state
        self._claim = passes.claim
        self._services = passes.services
        self._concurrency_gate = passes.pacer.gate_for_objects()
        self._taken: set[str] = set()
        self._syncer: Syncer | None = None
        self._made_for: tuple[object, ...] = ()  # The syncer is replaced when any of this changes.
        self._access_version: str | None = None
        self._next_access_poll_at = 0.0
        self._paused_until = 0.0
        self._failures = 0

    async def run(self) -> None:
        """Works until it is cancelled, and then returns the unfinished keys to the queue."""
        try:
            async with task_group() as tasks:
                while True:
                    await self._state.await_keys()
                    await self._concurrency_gate.enter()
                    await asyncio.sleep(self._paused_until - time.monotonic())
                    if not await self._start_one(tasks):
                        self._concurrency_gate.leave()
        finally:
            for key in self._taken:
                self._state.return_key(key)

    async def _start_one(self, tasks: asyncio.TaskGroup) -> bool:
        """Takes a key. Returns True if it started a task, which then has to leave the gate."""
        key = self._state.take_key()
        if key is None:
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
        """Returns the syncer, which is replaced after an error, a new pass or new credentials."""
        state = self._state
        if time.monotonic() >= self._next_access_poll_at:
            access = await version_of_access(self._services, self._claim.policy, afresh=False)
            if access is not None:
                self._access_version = access
            self._next_access_poll_at = time.monotonic() + secrets.POLL_EVERY
        made_for = state.pass_id, self._access_version, state.stopped_passes
        if not self._syncer or self._made_for != made_for:
            syncer = self._passes.new_syncer()
            self._syncer = None
            await syncer.locate()
            self._syncer = syncer
            self._made_for = made_for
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
                # The object is still wrong, but finishing the key may delete its SQS message.
                # The state is saved first, so that a crash cannot hide the key.
                await self._state.persist_pending_keys()
            self._finish(key, result)
            stop = syncer.fixer.stop
            if stop and not self._state.breaker.is_open:
                raise stop
        self._concurrency_gate.leave()

    @contextlib.contextmanager
    def _working_on(self, key: str, syncer: Syncer | None) -> Iterator[None]:
        """Catches an error of the whole bucket, returns the key untried, and pauses all workers."""
        try:
            with as_store_errors(self._passes.name):
                yield
        except StoreError as error:
            if key in self._taken:
                self._taken.remove(key)
                self._state.return_key(key)
            if self._syncer in (syncer, None) and time.monotonic() >= self._paused_until:
                self._syncer = None
                self._failures += 1
                self._paused_until = time.monotonic() + _BACK_OFF.pause(self._failures)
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
