"""Takes one edit through the checks and gates that come before its write, and makes it."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

from objmeta.engine.connection import Connection
from objmeta.engine.fixing.standard_gates import BudgetGate
from objmeta.engine.gates import Next, WriteEffect, WriteGate
from objmeta.engine.memory.write_back_off import Pause
from objmeta.engine.outcomes import (
    DEFERRED,
    MAX_CHANGES,
    NOT_CONVERGING,
    REVERTED,
    STOPPED,
    Outcome,
    Result,
)
from objmeta.engine.run_state import RunState
from objmeta.engine.writer import NotConvergingError, RefusedError, Writer
from objmeta.engine.writer.rehearsal.canaries import Canaries, CanarySlot
from objmeta.stores.capabilities import rehearsal_for
from objmeta.stores.errors import TOO_LARGE, BucketError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import Edit, ObjectState, Rehearsal

ResultOrReadAgain = Result | Literal[Next.READ_AGAIN]


class Corrector:
    """Makes the edits of one pass. With `dry_run`, it stops where the write would be."""

    def __init__(
        self,
        connection: Connection,
        writer: Writer,
        run: RunState,
        *,
        gates: Sequence[WriteGate] = (),
        dry_run: bool = False,
        rehearses: bool = True,
        has_job: Callable[[], bool] = lambda: False,
    ) -> None:
        """`has_job` tells whether the policy's own Job is running, and may make the same edit."""
        self._connection = connection
        self._run = run
        self._gates = [BudgetGate(run.budget), *gates]
        self._has_job = has_job
        self.writer = writer
        self.dry_run = dry_run
        self.canaries = Canaries(connection, writer, run.memory.kinds, rehearses=rehearses)

    async def correct(self, edit: Edit, slot: CanarySlot) -> ResultOrReadAgain:
        """Raises UnsafeChangeError if the edit cannot be made safely, and StoreError if it fails.

        One request is tried first even for a large object, as some stores then move no bytes.
        """
        try:
            return await self._check_and_write(edit, slot)
        except UnsafeChangeError as error:
            if not (edit.state.is_large or error.reason == TOO_LARGE):
                raise
            try:
                return await self._check_and_write(replace(edit, in_parts=True), slot)
            except UnsafeChangeError:
                if error.reason == TOO_LARGE:
                    raise
                raise error from None

    async def _check_and_write(self, edit: Edit, slot: CanarySlot) -> ResultOrReadAgain:
        if result := await self._reason_not_to_write(edit):
            return result
        await self.writer.prepare(edit)
        if self._has_job() and not await self._may_be_made_twice(edit):
            message = "the policy's Job may be editing this object; it waits until that is done"
            raise UnsafeChangeError(DEFERRED, message)
        warnings = await self._connection.call(lambda store: store.caveats(edit))
        if self.dry_run:
            await self.canaries.predict(edit)
            size = edit.state.size if edit.is_copy else 0
            key = edit.state.entry.key
            return Result(key, Outcome.DRIFTED, warnings=warnings, bytes_to_copy=size)
        if await self._pass_the_gates(edit, slot) is Next.READ_AGAIN:
            return Next.READ_AGAIN
        return await self._write(edit, slot, warnings)

    async def _reason_not_to_write(self, edit: Edit) -> Result | None:
        """The checks that need no request. A new one of that sort goes here."""
        run = self._run
        key = edit.state.entry.key
        if run.memory.gave_up_on(edit.state):
            message = "an earlier write had no effect, and is not repeated"
            message = await self.writer.with_hint(message, edit.changes)
            return Result(key, Outcome.FAILED, (), NOT_CONVERGING, message)
        if run.budget.is_used_up:
            return Result(key, Outcome.DRIFTED, (), MAX_CHANGES, "limits.maxChanges is used up")
        if run.back_off and (pause := run.back_off.pause_before(edit.state, time.time())):
            return _postponed(key, pause)
        return None

    async def _may_be_made_twice(self, edit: Edit) -> bool:
        """Whether it does no harm if a pod makes the same edit at the same moment."""
        # Where rules look at the object, a pod may write tags last. While it verifies its earlier
        # call, it would take our write of those tags for harm.
        if edit.consulted and edit.touches_tags():
            return False
        if not edit.is_copy:
            return True
        # A second copy could drop what the first puts back, and is not what was rehearsed.
        need = await self._connection.call(lambda store: rehearsal_for(store, edit))
        stays_as_version = need is Rehearsal.WANTED and edit.state.version is not None
        return (need is Rehearsal.NEEDLESS or stays_as_version) and not edit.state.fragile

    async def _pass_the_gates(self, edit: Edit, slot: CanarySlot) -> Next:
        """Says GO_ON only if nothing had to wait, so that the read is still fresh."""
        if edit.state.is_large and edit.is_copy and not slot.is_long_copy:
            slot.release()
            await self._connection.pacer.begin_long_copy()
            slot.is_long_copy = True
            return Next.READ_AGAIN
        if await self.canaries.admit(edit, slot) is Next.READ_AGAIN:
            await self._run.budget.top_up()  # That spares the object a third read.
            return Next.READ_AGAIN
        for gate in self._gates:
            if await gate.before_write(edit) is Next.READ_AGAIN:
                return Next.READ_AGAIN
        return Next.GO_ON

    async def _write(
        self, edit: Edit, slot: CanarySlot, warnings: Sequence[str]
    ) -> ResultOrReadAgain:
        key = edit.state.entry.key
        try:
            verified = await self._write_and_tell_gates(edit, slot)
        except NotConvergingError as error:
            self._run.memory.give_up_on(error.state)
            raise
        except StoreError as error:
            if error.reason == TOO_LARGE:  # The canaries have learnt to copy its kind in parts.
                return Next.READ_AGAIN
            if error.reason != STOPPED or not isinstance(error, RefusedError):
                raise
            await asyncio.sleep(0)  # If a cancellation has stopped the write, it takes effect here.
            return Result(key, Outcome.DRIFTED, (), error.reason, error.message)
        result = Result(key, Outcome.CORRECTED, warnings=warnings, was_written=True)
        if self._run.memory.note_correction(verified, time.time()):
            result.reason = REVERTED
            result.message = (
                "corrected three times or more in a day; another writer keeps undoing it"
            )
        return result

    async def _write_and_tell_gates(self, edit: Edit, slot: CanarySlot) -> ObjectState:
        back_off = self._run.back_off
        effect = WriteEffect.MAY_HAVE_CHANGED
        for gate in self._gates:
            gate.write_begun(edit)
        try:
            verified = await self.canaries.carry_out(edit, slot)
        except StoreError as error:
            effect = _effect_of(error, edit)
            was_sent = effect is not WriteEffect.REFUSED and not isinstance(error, BucketError)
            if back_off and was_sent:
                back_off.note_write(edit.state, edit.state, time.time(), error)
            raise
        finally:
            for gate in self._gates:
                gate.write_ended(edit, effect)
        if back_off:
            back_off.note_write(edit.state, verified, time.time())
        return verified


def _effect_of(error: StoreError, edit: Edit) -> WriteEffect:
    if isinstance(error, RefusedError | UnsafeChangeError):
        return WriteEffect.REFUSED
    if isinstance(error, NotConvergingError) and error.state.fields == edit.state.fields:
        return WriteEffect.UNCHANGED
    return WriteEffect.MAY_HAVE_CHANGED


def _postponed(key: str, pause: Pause) -> Result:
    """The result for an object whose write has to wait for its back-off."""
    if pause.failure:
        reason, message = pause.failure
        failed = Result(key, Outcome.FAILED, (), reason, message, retry_in=pause.seconds)
        # What needs a person was reported when it happened, and is not news again.
        if not failed.needs_a_person:
            return failed
    message = "another writer keeps undoing the change; it is made again after a pause"
    return Result(key, Outcome.SKIPPED, (), REVERTED, message, retry_in=pause.seconds)
