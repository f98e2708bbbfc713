"""Carries out one object's edit: journal, write, read again, and believe only the read."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace

from objmeta.engine.brake import Brake
from objmeta.engine.connection import MAX_ATTEMPTS, Connection
from objmeta.engine.journal import Journal, JournalError
from objmeta.engine.losses import describe_loss
from objmeta.engine.outcomes import CONCURRENT_UPLOAD, FIELD_LOST, VANISHED
from objmeta.engine.tasks import uninterrupted
from objmeta.engine.verdict import Ruling, Verdict, judge
from objmeta.policy.fields import Change, with_changes
from objmeta.policy.providers import Provider
from objmeta.stores.errors import (
    BucketError,
    NotFoundError,
    StoreError,
    TransientError,
    UnreachableError,
    UnsafeChangeError,
)
from objmeta.stores.protocol import CONTENT, CONTENT_UNREADABLE, Edit, ObjectState, Receipt, Sample

NOT_CONVERGING = "NotConverging"
STOPPED = "Stopped"
# If the journal takes longer than this many seconds, the object is read again before the write.
_FRESH_FOR = 1.0
_MOST_REFUSALS = 1000

_LOSSES = (Ruling.DROPPED, Ruling.HARMED, Ruling.OVERWROTE)

_Answer = Receipt | StoreError


class NotConvergingError(StoreError):
    def __init__(self, message: str, state: ObjectState) -> None:
        super().__init__(NOT_CONVERGING, message)
        self.state = state


class RefusedError(StoreError):
    """The store refused the edit, and a read shows that nothing has changed."""


class LossError(StoreError):
    """A write has harmed the object, or may have."""


class Writer:
    """After a loss it starts no other write, but sees those under way to their end."""

    def __init__(
        self,
        connection: Connection,
        provider: Provider,
        journal: Journal | None,
        refused: set[int] | None = None,
        brake: Brake | None = None,
    ) -> None:
        """`refused` outlives it, so that the retry of a refused edit is not journalled again."""
        self._connection = connection
        self.provider = provider
        self._journal = journal
        self._refused = set() if refused is None else refused
        self.brake = brake or Brake()

    async def prepare(self, edit: Edit) -> None:
        await self._connection.call(lambda store: store.prepare(edit))

    async def carry_out(self, edit: Edit) -> ObjectState:
        """The state in which a read confirmed every change. Raises StoreError otherwise."""
        state = edit.state
        identity = hash((state.entry.key, state.version, state.etag, *edit.changes))
        was_refused = identity in self._refused and not _carried(edit)
        self._refused.discard(identity)
        try:
            return await self._in_steps(edit, {*edit.changes} if was_refused else set())
        except RefusedError as error:
            if error.reason != STOPPED and len(self._refused) < _MOST_REFUSALS:
                self._refused.add(identity)
            raise

    async def _in_steps(self, edit: Edit, recorded: set[Change]) -> ObjectState:
        failures, is_partly_done = 0, False
        while True:
            is_fresh = await self._record(edit, recorded)
            if self.brake.is_on:
                message = "left as it is, since a write has harmed another object"
                raise (StoreError if is_partly_done else RefusedError)(STOPPED, message)
            step = self._step(edit, is_fresh, failures)
            # A copy that is known to drop something must not be parted from its repair.
            answer, after, verdict = await (uninterrupted(step) if _at_stake(edit) else step)
            if verdict.ruling is Ruling.DONE:
                return after
            if verdict.ruling is not Ruling.GO_ON:
                raise await self._error(answer, after, verdict, is_partly_done)
            failures += isinstance(answer, TransientError)
            if len(verdict.remaining) < len(edit.changes):
                failures, is_partly_done = 0, True  # Each step has its own attempts.
            if isinstance(answer, TransientError) and failures == MAX_ATTEMPTS:
                raise answer
            edit = replace(edit, state=after, changes=verdict.remaining)
            await self.prepare(edit)

    async def prove_repair(self, edit: Edit) -> None:
        """Stores again what the copy will drop, to learn in time whether we may."""
        values = edit.state.values
        same = [Change(name, values.get(name), values.get(name)) for name in _at_stake(edit)]
        try:
            if same:
                await self._put_back(edit.state, same)
        except (BucketError, NotFoundError, TransientError):
            raise
        except StoreError as error:
            message = f"this store drops tags and locks, and they cannot be put back: {error}"
            raise UnsafeChangeError("CannotPutBack", message) from None

    async def _record(self, edit: Edit, recorded: set[Change]) -> bool:
        """Returns whether what was read is still fresh."""
        if not self._journal or self.brake.is_on or recorded.issuperset(edit.changes):
            return True
        started = time.monotonic()
        await self._journal.record(edit.state, edit.changes, carried=_carried(edit))
        recorded.update(edit.changes)
        return time.monotonic() - started <= _FRESH_FOR

    async def _step(
        self, edit: Edit, is_fresh: bool, failures: int
    ) -> tuple[_Answer, ObjectState, Verdict]:
        """One write, with what it takes to know its result and to mend it."""
        answer: _Answer = TransientError("SlowJournal", "the journal is too slow to write safely")
        if is_fresh:
            answer = await self._write(edit)
        if isinstance(answer, TransientError):
            await self._connection.pause(answer, failures + 1)
        after = await self._verify(edit, answer)
        verdict, loss = judge(edit, answer, after, self.provider), None
        if verdict.ruling in _LOSSES:
            after, verdict, loss = await self._mend(edit, answer, after, verdict)
        try:
            await self._record_result(edit, after, verdict)
        except JournalError:
            if not loss:  # That matters more, and the journal's failure is not forgotten.
                raise
        if loss:
            raise LossError(FIELD_LOST, loss)
        return answer, after, verdict

    async def _mend(
        self, edit: Edit, answer: _Answer, after: ObjectState, found: Verdict
    ) -> tuple[ObjectState, Verdict, str | None]:
        """The state and verdict after the repairs, and the loss in words unless it is routine."""
        is_routine = found.ruling is Ruling.DROPPED
        self.brake.is_on |= not is_routine
        verdict, failure = found, ""
        if found.repairs:
            try:
                await self._put_back(after, found.repairs)
            except StoreError as error:
                failure = f"; putting it back failed: {error.message}"
            with contextlib.suppress(StoreError):  # Then the loss stands as it was seen.
                after = await self._read(edit.state)
                verdict = judge(edit, answer, after, self.provider)
        if is_routine and verdict.ruling not in _LOSSES:
            return after, verdict, None
        self.brake.is_on = True
        return after, verdict, describe_loss(found, after) + failure

    async def _write(self, edit: Edit) -> _Answer:
        """An error proves nothing either: the write may have been done, or lost to an upload."""
        try:
            return await self._connection.attempt(lambda store: store.write(edit))
        except BucketError:
            raise
        except StoreError as error:
            return error

    async def _verify(self, edit: Edit, answer: _Answer) -> ObjectState:
        try:
            return await self._read(edit.state)
        except NotFoundError:
            if not (edit.is_copy and isinstance(answer, Receipt)):
                raise
            error = StoreError(VANISHED, "it is gone; was it deleted just then?")
        except StoreError as failure:
            error = failure
        message = f"a write was sent, and cannot be verified: {error.message}"
        # An outage aside, the first copy of its kind may itself be why the object cannot be read.
        is_suspect = CONTENT in edit.state.extras and not isinstance(
            error, BucketError | UnreachableError
        )
        if at_stake := _at_stake(edit):
            message += f"; this store may have dropped {at_stake}"
        if is_suspect or at_stake:
            self.brake.is_on = True
            raise LossError(FIELD_LOST, message)
        if isinstance(error, BucketError):
            raise error
        raise type(error)(error.reason, message)

    async def _read(self, before: ObjectState) -> ObjectState:
        entry, extras = before.entry, before.extras
        try:
            return await self._connection.call(lambda store: store.read(entry, extras))
        except StoreError as error:
            if error.reason != CONTENT_UNREADABLE:
                raise
        after = await self._connection.call(lambda store: store.read(entry, extras - {CONTENT}))
        after.sample = Sample(digest="")
        return after

    async def _put_back(self, state: ObjectState, repairs: Sequence[Change]) -> None:
        await self._connection.call(lambda store: store.put_back(Edit(state, repairs, bool)))

    async def _record_result(self, edit: Edit, after: ObjectState, verdict: Verdict) -> None:
        """What undo needs, and only the read after the write can tell."""
        if not self._journal or verdict.ruling in (Ruling.RACED, Ruling.OVERWROTE):
            return
        before, effects = edit.state, verdict.side_effects
        new_etag = after.etag if after.etag != before.etag else None
        carried = _carried(edit)
        altered = [
            effect
            for effect in effects
            if effect.field in before.fields.keys() | after.fields.keys()
            and effect.field not in carried
        ]
        is_intact = bool(carried) and not any(effect.field in carried for effect in effects)
        # After an error that may yet turn out to be none, the write is not over.
        is_intact &= verdict.ruling is not Ruling.GO_ON
        if new_etag or altered or is_intact:
            await self._journal.record(before, altered, new_etag, is_intact=is_intact)

    async def _error(
        self, answer: _Answer, after: ObjectState, verdict: Verdict, is_partly_done: bool
    ) -> StoreError:
        if verdict.ruling is Ruling.RACED:
            message = "the object was uploaded again while it was being edited; check its metadata"
            return StoreError(CONCURRENT_UPLOAD, message)
        if isinstance(answer, StoreError):
            if is_partly_done:
                return StoreError(answer.reason, answer.message)
            is_skip = isinstance(answer, UnsafeChangeError)
            return answer if is_skip else RefusedError(answer.reason, answer.message)
        names = ", ".join(change.field for change in verdict.remaining)
        message = f"the store accepted the write, but does not show {names} as declared"
        return NotConvergingError(await self.with_hint(message, verdict.remaining), after)

    async def with_hint(self, message: str, unconfirmed: Sequence[Change]) -> str:
        hint = (await self._connection.store()).hint(unconfirmed)
        return f"{message}: {hint}" if hint else message


def _carried(edit: Edit) -> dict[str, str]:
    """The tags and locks that the edit's last step could drop."""
    state = edit.state
    values = with_changes(state.values, edit.changes) if edit.beside_tags() else {}
    return {
        name: value
        for name, value in values.items()
        if name.startswith(state.restorable) and name not in state.grants
    }


def _at_stake(edit: Edit) -> dict[str, str]:
    """Those that this server is known to drop."""
    if not (edit.state.fragile and edit.is_copy):
        return {}
    return {n: value for n, value in _carried(edit).items() if n.startswith(edit.state.fragile)}
