"""Carries out one object's edit: journal, write, read again, and believe only the read."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from objmeta.engine.connection import MAX_ATTEMPTS, Connection, LongCopy
from objmeta.engine.gates import Next
from objmeta.engine.journal import Journal, JournalError
from objmeta.engine.outcomes import (
    CONCURRENT_EDIT,
    CONCURRENT_UPLOAD,
    FIELD_LOST,
    INTERRUPTED,
    PARTLY_EDITED,
    STOPPED,
    VANISHED,
)
from objmeta.engine.tasks import uninterrupted
from objmeta.engine.writer.circuit_breaker import CircuitBreaker
from objmeta.engine.writer.errors import (
    LossError,
    NotConvergingError,
    PossibleLossError,
    RefusedError,
    UnverifiedError,
)
from objmeta.engine.writer.in_parts import copy_in_parts
from objmeta.engine.writer.reading_back import is_outage, read_again
from objmeta.engine.writer.repairs import carried_values, put_back, repair, values_at_stake
from objmeta.engine.writer.verdict import (
    NotSentError,
    Ruling,
    Verdict,
    describe_loss,
    is_drop,
    judge,
    may_have_landed,
)
from objmeta.policy.fields import Change, Fields
from objmeta.policy.providers import Provider
from objmeta.stores.errors import (
    BucketError,
    NotFoundError,
    StoreError,
    TransientError,
    UnsafeChangeError,
)
from objmeta.stores.protocol import CONTENT, Edit, ObjectState, Receipt

# If the journal takes longer than this many seconds, the object is read again before the write.
_FRESH_FOR = 1.0
_MOST_REFUSALS = 1000
_MOST_UNJUDGED = 1000
_LOSSES = (Ruling.DROPPED, Ruling.HARMED, Ruling.OVERWROTE)

_Answer = Receipt | StoreError


class UnjudgedWrite(NamedTuple):
    """A write after which the object could not be read. It is judged when the store is back."""

    edit: Edit  # the whole edit, with the first read
    step: Edit  # the part of it that was sent last
    answer: _Answer


@dataclass
class _EditProgress:
    """How far an edit has come. An edit takes one or more calls, each followed by a read."""

    edit: Edit
    state: ObjectState  # as last read
    caller: "asyncio.Task[object] | None"
    recorded: set[Change]  # in the journal
    has_sent: bool = False
    is_partly_done: bool = False
    made: dict[str, str | None] = field(default_factory=dict)  # the new values that reads showed

    @property
    def is_cancelled(self) -> bool:
        return bool(self.caller and self.caller.cancelling())


class Writer:
    """Makes edits. After a loss it starts no other, but sees those under way to their end."""

    def __init__(
        self,
        connection: Connection,
        provider: Provider,
        journal: Journal | None,
        refused: set[int] | None = None,
        brake: CircuitBreaker | None = None,
        unjudged: dict[str, UnjudgedWrite] | None = None,
    ) -> None:
        """`refused` and `unjudged` outlive the writer.

        The first has the edits that the store refused, so that a retry is not journalled again.
        The second has, by key, the writes that an outage kept from being verified.
        """
        self._connection = connection
        self._journal = journal
        self._refused = set() if refused is None else refused
        self.provider = provider
        self.brake = brake or CircuitBreaker()
        self.unjudged = {} if unjudged is None else unjudged

    async def prepare(self, edit: Edit) -> None:
        """Reads what else a safe write must know, or raises UnsafeChangeError."""
        await self._connection.call(lambda store: store.prepare(edit))

    async def prove_repair(self, edit: Edit) -> None:
        """Stores again what the copy will drop, to learn in time whether we may put it back."""
        values = edit.state.values
        same = [Change(name, values.get(name), values.get(name)) for name in values_at_stake(edit)]
        if not same:
            return
        try:
            await put_back(self._connection, edit.state, same)
        except (BucketError, NotFoundError, TransientError):
            raise
        except StoreError as error:
            message = f"this store drops tags and locks, and they cannot be put back: {error}"
            raise error.recast(UnsafeChangeError, message, "CannotPutBack") from None

    async def carry_out(self, edit: Edit) -> ObjectState:
        """Returns the state in which a read confirmed every change, or raises StoreError.

        If the caller is cancelled, no write starts, but an edit that has begun is seen through.
        """
        state = edit.state
        identity = hash((state.entry.key, state.version, state.etag, *edit.changes))
        is_journalled = identity in self._refused and not carried_values(edit)
        self._refused.discard(identity)
        recorded = {*edit.changes} if is_journalled else set()
        progress = _EditProgress(edit, state, asyncio.current_task(), recorded)
        try:
            return await uninterrupted(self._make_edit(progress))
        except RefusedError as error:
            if error.reason != STOPPED and len(self._refused) < _MOST_REFUSALS:
                self._refused.add(identity)
            raise

    async def judge_earlier_write(self, key: str) -> None:
        """Judges and mends the key's unjudged write, or raises StoreError as `carry_out` does."""
        write = self.unjudged[key]
        try:
            after = await read_again(self._connection, write.step.state)
        except NotFoundError:
            self.unjudged.pop(key, None)
            raise
        self.unjudged.pop(key, None)
        verdict = judge(write.step, write.answer, after, self.provider)
        has_new_values = not all(is_drop(each, self.provider) for each in verdict.side_effects)
        if verdict.ruling is Ruling.RACED or has_new_values:
            return  # Somebody else has written since, and nothing tells whose doing is what.
        await uninterrupted(self._conclude_late(write, after))

    async def with_hint(self, message: str, unconfirmed: Sequence[Change]) -> str:
        """Adds the store's guess at why it has accepted these changes without making them."""
        hint = (await self._connection.store()).hint(unconfirmed)
        return f"{message}: {hint}" if hint else message

    # The calls of an edit

    async def _make_edit(self, progress: _EditProgress) -> ObjectState:
        try:
            for changes in progress.edit.stages():
                await self._make_stage(changes, progress)
                progress.is_partly_done = True
            return progress.state
        except (BucketError, asyncio.CancelledError) as error:
            if not progress.has_sent:
                raise
            late = StoreError(INTERRUPTED, "the store did not answer before the pass had to end")
            raise UnverifiedError(error if isinstance(error, BucketError) else late) from None
        except (LossError, UnverifiedError, NotFoundError):
            raise
        except StoreError as error:
            if error.reason != CONCURRENT_UPLOAD:
                await self._take_back(progress, error)
            if progress.is_partly_done and isinstance(error, RefusedError | UnsafeChangeError):
                # Those two classes promise that nothing has changed.
                raise error.recast(StoreError) from None
            raise

    async def _make_stage(self, changes: Sequence[Change], progress: _EditProgress) -> None:
        """Sends calls until a read shows these changes. A store makes as many as one call can."""
        failures = 0
        while True:
            step = replace(progress.edit, state=progress.state, changes=changes)
            answer = await self._journal_and_send(step, progress)
            if isinstance(answer, TransientError):
                await self._connection.pause(answer, failures + 1)
            after = await self._read_back(UnjudgedWrite(progress.edit, step, answer))
            after, verdict = await self._conclude(step, answer, after)
            progress.state = after
            if verdict.ruling not in (Ruling.DONE, Ruling.GO_ON):
                raise await self._error_for(verdict, answer, after)
            shown = after.values
            if verdict.ruling is Ruling.GO_ON:
                _refuse_if_edited_meanwhile(progress, shown)
            for change in changes:
                if change not in verdict.remaining:
                    progress.made[change.field] = shown.get(change.field)
            if verdict.ruling is Ruling.DONE:
                return
            failures += isinstance(answer, TransientError)
            if len(verdict.remaining) < len(changes):
                failures = 0  # Each call has its own attempts.
                progress.is_partly_done = True
            if isinstance(answer, TransientError) and failures == MAX_ATTEMPTS:
                raise answer
            changes = verdict.remaining

    async def _journal_and_send(self, step: Edit, progress: _EditProgress) -> _Answer:
        if progress.has_sent:
            await self.prepare(step)  # The read that it is based on is a new one.
        after_journal = await self._record(step, progress.recorded)
        if self.brake.is_open or (progress.is_cancelled and not progress.is_partly_done):
            cause = "a write has harmed another object" if self.brake.is_open else "the pass ended"
            raise RefusedError(STOPPED, f"left as it is, since {cause}")
        if after_journal is Next.READ_AGAIN:
            return NotSentError("SlowJournal", "the journal is too slow to write safely")
        had_sent = progress.has_sent
        progress.has_sent = True
        try:
            return await self._send(step, progress)
        except BucketError:
            progress.has_sent = had_sent  # The store refuses all that we send, so nothing landed.
            raise
        except StoreError as error:
            return error  # Any other error proves nothing, and is judged like a receipt.

    async def _send(self, step: Edit, progress: _EditProgress) -> Receipt:
        connection = self._connection
        state = step.state
        if not (step.in_parts or state.is_large) or step.touches_tags():
            return await connection.attempt(lambda store: store.write(step))
        with connection.showing(LongCopy(state.entry.key, state.size)) as long_copy:
            if not step.in_parts:
                return await connection.attempt(lambda store: store.write(step))
            return await copy_in_parts(
                connection,
                step,
                self.provider,
                self._journal,
                long_copy,
                lambda: self.brake.is_open or progress.is_cancelled,
            )

    async def _take_back(self, progress: _EditProgress, error: StoreError) -> None:
        """Reverts what would keep a later pass from finishing this failed edit."""
        edit = progress.edit
        shown = progress.state.values
        may_be_anothers = error.reason in (CONCURRENT_EDIT, PARTLY_EDITED)
        made = [
            Change(name, was, shown.get(name))
            for name, was, wanted in edit.changes
            if shown.get(name) != was and (shown.get(name) == wanted or not may_be_anothers)
        ]
        misleading = edit.to_take_back(made) if made and edit.to_take_back else ()
        if not misleading:
            return
        progress.is_partly_done = True
        try:
            await self._make_stage([Change(n, now, was) for n, was, now in misleading], progress)
        except LossError:
            raise
        except (StoreError, asyncio.CancelledError):
            were = ", ".join(f"{name} (was {was!r})" for name, was, _ in misleading)
            message = f"{error.message}; the rules no longer select it, unless you restore {were}"
            raise StoreError(PARTLY_EDITED, message) from None
        if isinstance(error, NotConvergingError):
            error.state = progress.state

    # What follows each call

    async def _read_back(self, write: UnjudgedWrite) -> ObjectState:
        """The read after a write. If there is none to be had, raises what that means."""
        step = write.step
        at_stake = values_at_stake(step)
        # The first copy of its kind may itself be why the object cannot be read.
        is_risky = bool(at_stake) or CONTENT in step.state.extras
        try:
            return await read_again(self._connection, step.state, is_patient=is_risky)
        except NotFoundError:
            if not may_have_landed(write.answer):
                raise
            error = StoreError(VANISHED, "it is gone; was it deleted just then?")
        except StoreError as failure:
            error = failure
        if error.reason != VANISHED and len(self.unjudged) < _MOST_UNJUDGED:
            self.unjudged[step.state.entry.key] = write
        if not is_risky:
            raise UnverifiedError(error)
        is_store_away = await is_outage(self._connection, error, step.state)
        if is_store_away and not at_stake:
            raise UnverifiedError(error.recast(BucketError))  # No other first copy may follow.
        self.brake.open()
        risk = f"; this store may have dropped {at_stake}" if at_stake else ""
        kind = PossibleLossError if is_store_away else LossError
        raise kind(FIELD_LOST, UnverifiedError(error).message + risk)

    async def _conclude(
        self, step: Edit, answer: _Answer, after: ObjectState
    ) -> tuple[ObjectState, Verdict]:
        """Judges a write by the read after it, mends what it can, and records the result."""
        verdict = judge(step, answer, after, self.provider)
        loss = None
        if verdict.ruling in _LOSSES:
            after, verdict, loss = await self._mend(step, answer, after, verdict)
        try:
            await self._record_result(step, after, verdict)
        except JournalError:
            if not loss:  # A loss matters more, and the journal remembers its own failure.
                raise
        if loss:
            raise LossError(FIELD_LOST, loss)
        return after, verdict

    async def _conclude_late(self, write: UnjudgedWrite, after: ObjectState) -> None:
        after, verdict = await self._conclude(write.step, write.answer, after)
        was_last_stage = not set(write.edit.stages()[-1]).isdisjoint(write.step.changes)
        if verdict.remaining or not was_last_stage:
            progress = _EditProgress(write.edit, after, None, set(), has_sent=True)
            await self._take_back(
                progress, StoreError(PARTLY_EDITED, "an outage cut the edit short")
            )

    async def _mend(
        self, step: Edit, answer: _Answer, after: ObjectState, found: Verdict
    ) -> tuple[ObjectState, Verdict, str | None]:
        """Returns the state and verdict after the repairs, and the loss in words.

        There is no loss to report if the server is known to drop these values, and they are back.
        """
        is_expected = found.ruling is Ruling.DROPPED
        if not is_expected:
            self.brake.open()
        verdict = found
        failure = ""
        if found.repairs:
            try:
                await repair(self._connection, step, after, found.repairs)
            except StoreError as error:
                failure = f"; putting it back failed: {error.message}"
            try:
                after = await read_again(self._connection, step.state)
                verdict = judge(step, answer, after, self.provider)
            except StoreError as error:
                # Without a read, the loss stands as it was seen, though the repair may have worked.
                failure += f"; the repair cannot be verified: {error.message}"
            if verdict.ruling is Ruling.RACED:
                failure += f"; {CONCURRENT_UPLOAD}: it may have been uploaded again meanwhile"
        if is_expected and verdict.ruling not in _LOSSES:
            return after, verdict, None
        self.brake.open()
        return after, verdict, describe_loss(found, after) + failure

    async def _error_for(self, verdict: Verdict, answer: _Answer, after: ObjectState) -> StoreError:
        """The error for a write that has neither worked nor done harm."""
        if verdict.ruling is Ruling.RACED:
            message = "the object was uploaded again while it was being edited; check its metadata"
            # A copy that failed its condition has changed nothing, and so costs no budget.
            kind = RefusedError if isinstance(answer, UnsafeChangeError) else StoreError
            return kind(CONCURRENT_UPLOAD, message)
        if isinstance(answer, UnsafeChangeError):
            return answer
        if isinstance(answer, StoreError):
            return answer.recast(RefusedError)
        names = ", ".join(change.field for change in verdict.remaining)
        message = f"the store accepted the write, but does not show {names} as declared"
        message = await self.with_hint(message, verdict.remaining)
        return NotConvergingError(message, after, verdict.remaining)

    # The journal

    async def _record(self, step: Edit, recorded: set[Change]) -> Next:
        """Makes the old values durable. Unlike a gate, this comes before each call of an edit."""
        if not self._journal or self.brake.is_open or recorded.issuperset(step.changes):
            return Next.GO_ON
        started = time.monotonic()
        await self._journal.record(step.state, step.changes, carried=carried_values(step))
        recorded.update(step.changes)
        return Next.GO_ON if time.monotonic() - started <= _FRESH_FOR else Next.READ_AGAIN

    async def _record_result(self, step: Edit, after: ObjectState, verdict: Verdict) -> None:
        """Records what an undo needs, and only the read after the write can tell."""
        if not self._journal or verdict.ruling in (Ruling.RACED, Ruling.OVERWROTE):
            return
        before = step.state
        effects = verdict.side_effects
        new_etag = after.etag if after.etag != before.etag else None
        carried = carried_values(step)
        altered = [
            effect
            for effect in effects
            if effect.field in before.fields.keys() | after.fields.keys()
            and effect.field not in carried
        ]
        is_intact = bool(carried) and not any(effect.field in carried for effect in effects)
        # While more calls are to come, the carried values are still at risk.
        is_intact &= verdict.ruling is not Ruling.GO_ON
        if new_etag or altered or is_intact:
            await self._journal.record(before, altered, new_etag, is_intact=is_intact)


def _refuse_if_edited_meanwhile(progress: _EditProgress, shown: Fields) -> None:
    """The rest of an edit is right only for the object that the rules saw."""
    if any(shown.get(name) != value for name, value in progress.made.items()):
        raise StoreError(CONCURRENT_EDIT, "another writer has undone a part of the edit")
    old = progress.edit.state.fields
    wanted = progress.edit.target
    if any(shown.get(n) not in (old.get(n), wanted.get(n)) for n in progress.edit.consulted):
        raise StoreError(CONCURRENT_EDIT, "another writer has changed what the rules read")
