"""Carries out one object's edit: journal, write, read again, and believe only the read."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from objmeta.engine import outcomes
from objmeta.engine.connection import MAX_ATTEMPTS, Connection, LongCopy
from objmeta.engine.journal import Journal, JournalError
from objmeta.engine.outcomes import (
    CONCURRENT_EDIT,
    CONCURRENT_UPLOAD,
    FIELD_LOST,
    PARTLY_EDITED,
    VANISHED,
)
from objmeta.engine.tasks import uninterrupted
from objmeta.engine.writer.in_parts import copy_in_parts
from objmeta.engine.writer.verdict import (
    NotSentError,
    Ruling,
    Verdict,
    describe_loss,
    is_drop,
    judge,
    may_have_landed,
)
from objmeta.policy.fields import Change, Fields, with_changes
from objmeta.policy.providers import Provider
from objmeta.policy.scratch import scratch_key
from objmeta.stores.errors import (
    BucketError,
    NotFoundError,
    StoreError,
    ThrottledError,
    TransientError,
    UnreachableError,
    UnsafeChangeError,
)
from objmeta.stores.protocol import (
    CONTENT,
    CONTENT_UNREADABLE,
    Edit,
    Entry,
    ObjectState,
    Receipt,
    Sample,
)

NOT_CONVERGING = outcomes.NOT_CONVERGING
STOPPED = outcomes.STOPPED
# If the journal takes longer than this many seconds, the object is read again before the write.
_FRESH_FOR = 1.0
_MOST_REFUSALS = 1000
_MOST_UNJUDGED = 1000

_LOSSES = (Ruling.DROPPED, Ruling.HARMED, Ruling.OVERWROTE)

_Answer = Receipt | StoreError


class NotConvergingError(StoreError):
    def __init__(self, message: str, state: ObjectState, unmade: Sequence[Change] = ()) -> None:
        super().__init__(NOT_CONVERGING, message)
        self.state = state
        self.unmade = unmade


class RefusedError(StoreError):
    """The store refused the edit, and a read shows that nothing has changed."""


class LossError(StoreError):
    """A write has harmed the object, or may have."""


class PossibleLossError(LossError):
    """An outage hides an object whose tags or locks this server is known to drop."""


class UnverifiedError(StoreError):
    """A write was sent, and what became of it is not known."""

    def __init__(self, cause: StoreError) -> None:
        super().__init__(cause.reason, f"a write was sent, and cannot be verified: {cause.message}")
        self.cause, self.store_says = cause, cause.store_says


@dataclass
class CircuitBreaker:
    """Stops every write of a policy once one has harmed an object."""

    is_on: bool = False  # from the moment that a loss is seen
    # Once the loss is mended and described. A pass then awaits what is under way, and raises it.
    error: BucketError | None = None


class UnjudgedWrite(NamedTuple):
    """A write after which the object could not be read. It is judged when the store is back."""

    edit: Edit  # the whole, with the first read
    step: Edit  # the part of it that was sent last
    answer: _Answer


@dataclass
class _Course:
    """How far an edit has come."""

    edit: Edit
    state: ObjectState  # as last read
    caller: "asyncio.Task[object] | None"
    recorded: set[Change]
    is_partly_done: bool = False
    has_sent: bool = False
    made: dict[str, str | None] = field(default_factory=dict)  # as a read has shown them

    @property
    def is_cancelled(self) -> bool:
        return bool(self.caller and self.caller.cancelling())


class Writer:
    """After a loss it starts no other write, but sees those under way to their end."""

    def __init__(
        self,
        connection: Connection,
        provider: Provider,
        journal: Journal | None,
        refused: set[int] | None = None,
        brake: CircuitBreaker | None = None,
        unjudged: dict[str, UnjudgedWrite] | None = None,
    ) -> None:
        """`refused` outlives it, so that the retry of a refused edit is not journalled again.

        `unjudged` outlives it too, and is by key.
        """
        self.unjudged = {} if unjudged is None else unjudged
        self._connection = connection
        self.provider = provider
        self._journal = journal
        self._refused = set() if refused is None else refused
        self.brake = brake or CircuitBreaker()

    async def prepare(self, edit: Edit) -> None:
        await self._connection.call(lambda store: store.prepare(edit))

    async def carry_out(self, edit: Edit) -> ObjectState:
        """The state in which a read confirmed every change. Raises StoreError otherwise.

        If the caller is cancelled, no write starts, but an edit that has begun is seen through.
        """
        state = edit.state
        identity = hash((state.entry.key, state.version, state.etag, *edit.changes))
        was_refused = identity in self._refused and not _carried(edit)
        self._refused.discard(identity)
        recorded = {*edit.changes} if was_refused else set()
        course = _Course(edit, state, asyncio.current_task(), recorded)
        try:
            return await uninterrupted(self._whole(edit, course))
        except RefusedError as error:
            if error.reason != STOPPED and len(self._refused) < _MOST_REFUSALS:
                self._refused.add(identity)
            raise

    async def judge_earlier_write(self, key: str) -> None:
        """Judges and mends the key's unjudged write, or raises StoreError as `carry_out` does."""
        edit, step, answer = self.unjudged[key]
        try:
            after = await self._read(step.state)
        except NotFoundError:
            self.unjudged.pop(key, None)
            raise
        self.unjudged.pop(key, None)
        verdict = judge(step, answer, after, self.provider)
        has_new_values = not all(is_drop(each, self.provider) for each in verdict.side_effects)
        if verdict.ruling is Ruling.RACED or has_new_values:
            return  # Somebody else has written since, and nothing tells whose doing is what.
        await uninterrupted(self._conclude_late(edit, step, answer, after))

    async def _conclude_late(
        self, edit: Edit, step: Edit, answer: _Answer, after: ObjectState
    ) -> None:
        after, verdict = await self._conclude(step, answer, after)
        if verdict.remaining or not set(edit.stages()[-1]).intersection(step.changes):
            course = _Course(edit, after, None, set(), has_sent=True)
            unfinished = StoreError(PARTLY_EDITED, "an outage cut the edit short")
            await self._take_back(edit, course, unfinished)

    async def _whole(self, edit: Edit, course: _Course) -> ObjectState:
        try:
            for changes in edit.stages():
                await self._in_steps(replace(edit, state=course.state, changes=changes), course)
                course.is_partly_done = True
            return course.state
        except (BucketError, asyncio.CancelledError) as error:
            if not course.has_sent:
                raise
            late = StoreError(
                outcomes.INTERRUPTED, "the store did not answer before the pass had to end"
            )
            raise UnverifiedError(error if isinstance(error, BucketError) else late) from None
        except (LossError, UnverifiedError, NotFoundError):
            raise
        except StoreError as error:
            if error.reason != CONCURRENT_UPLOAD:
                await self._take_back(edit, course, error)
            if course.is_partly_done and isinstance(error, RefusedError | UnsafeChangeError):
                raise error.recast(StoreError) from None
            raise

    async def _take_back(self, edit: Edit, course: _Course, error: StoreError) -> None:
        """Reverts what would keep a later pass from finishing this failed edit."""
        shown = course.state.values
        may_be_anothers = error.reason in (CONCURRENT_EDIT, PARTLY_EDITED)
        made = [
            Change(name, was, shown.get(name))
            for name, was, wanted in edit.changes
            if shown.get(name) != was and (shown.get(name) == wanted or not may_be_anothers)
        ]
        misleading = edit.to_take_back(made) if made and edit.to_take_back else ()
        changes = [Change(name, now, was) for name, was, now in misleading]
        if changes:
            course.is_partly_done = True
            try:
                await self._in_steps(replace(edit, state=course.state, changes=changes), course)
            except (StoreError, asyncio.CancelledError) as failure:
                if isinstance(failure, LossError):
                    raise
                were = ", ".join(f"{name} (was {was!r})" for name, _, was in changes)
                message = (
                    f"{error.message}; the rules no longer select it, unless you restore {were}"
                )
                raise StoreError(PARTLY_EDITED, message) from None
            if isinstance(error, NotConvergingError):
                error.state = course.state

    async def _in_steps(self, edit: Edit, course: _Course) -> None:
        failures = 0
        while True:
            if course.has_sent:
                await self.prepare(edit)
            is_fresh = await self._record(edit, course.recorded)
            if self.brake.is_on or (course.is_cancelled and not course.is_partly_done):
                raise RefusedError(
                    STOPPED, "left as it is, since a write has harmed another object"
                )
            answer, after, verdict = await self._step(edit, course, is_fresh, failures)
            course.state, shown = after, after.values
            if verdict.ruling not in (Ruling.DONE, Ruling.GO_ON):
                raise await self._error(answer, after, verdict)
            if verdict.ruling is Ruling.GO_ON and any(
                shown.get(n) != v for n, v in course.made.items()
            ):
                raise StoreError(CONCURRENT_EDIT, "another writer has undone a part of the edit")
            if verdict.ruling is Ruling.GO_ON and _is_outdated(course.edit, shown):
                raise StoreError(CONCURRENT_EDIT, "another writer has changed what the rules read")
            done = (change.field for change in edit.changes if change not in verdict.remaining)
            course.made |= {name: shown.get(name) for name in done}
            if verdict.ruling is Ruling.DONE:
                return
            failures += isinstance(answer, TransientError)
            if len(verdict.remaining) < len(edit.changes):
                failures, course.is_partly_done = 0, True  # Each step has its own attempts.
            if isinstance(answer, TransientError) and failures == MAX_ATTEMPTS:
                raise answer
            edit = replace(edit, state=after, changes=verdict.remaining)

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
            raise error.recast(UnsafeChangeError, message, "CannotPutBack") from None

    async def _record(self, edit: Edit, recorded: set[Change]) -> bool:
        """Returns whether what was read is still fresh."""
        if not self._journal or self.brake.is_on or recorded.issuperset(edit.changes):
            return True
        started = time.monotonic()
        await self._journal.record(edit.state, edit.changes, carried=_carried(edit))
        recorded.update(edit.changes)
        return time.monotonic() - started <= _FRESH_FOR

    async def _step(
        self, edit: Edit, course: _Course, is_fresh: bool, failures: int
    ) -> tuple[_Answer, ObjectState, Verdict]:
        """One write, with what it takes to know its result and to mend it."""
        answer: _Answer = NotSentError("SlowJournal", "the journal is too slow to write safely")
        if is_fresh:
            answer = await self._write(edit, course)
        if isinstance(answer, TransientError):
            await self._connection.pause(answer, failures + 1)
        after = await self._verify(UnjudgedWrite(course.edit, edit, answer))
        after, verdict = await self._conclude(edit, answer, after)
        return answer, after, verdict

    async def _conclude(
        self, edit: Edit, answer: _Answer, after: ObjectState
    ) -> tuple[ObjectState, Verdict]:
        """Judges a write by the read after it, mends what it can, and records the result."""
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
        return after, verdict

    async def _mend(
        self, edit: Edit, answer: _Answer, after: ObjectState, found: Verdict
    ) -> tuple[ObjectState, Verdict, str | None]:
        """The state and verdict after the repairs, and the loss in words unless it is routine."""
        is_routine = found.ruling is Ruling.DROPPED
        self.brake.is_on |= not is_routine
        verdict, failure = found, ""
        if found.repairs:
            try:
                await self._restore(edit, after, found.repairs)
            except StoreError as error:
                failure = f"; putting it back failed: {error.message}"
            with contextlib.suppress(StoreError):  # Then the loss stands as it was seen.
                after = await self._read(edit.state)
                verdict = judge(edit, answer, after, self.provider)
        if is_routine and verdict.ruling not in _LOSSES:
            return after, verdict, None
        self.brake.is_on = True
        return after, verdict, describe_loss(found, after) + failure

    async def _write(self, edit: Edit, course: _Course) -> _Answer:
        """An error proves nothing either: the write may have been done, or lost to an upload."""
        had_sent, course.has_sent = course.has_sent, True
        connection, state = self._connection, edit.state
        try:
            if not (edit.in_parts or state.is_large) or edit.touches_tags():
                return await connection.attempt(lambda store: store.write(edit))
            with connection.showing(LongCopy(state.entry.key, state.size)) as progress:
                if not edit.in_parts:
                    return await connection.attempt(lambda store: store.write(edit))
                return await copy_in_parts(
                    connection,
                    edit,
                    self.provider,
                    self._journal,
                    progress,
                    lambda: self.brake.is_on or course.is_cancelled,
                )
        except BucketError:  # But this one is a refusal of all that we send.
            course.has_sent = had_sent
            raise
        except StoreError as error:
            return error

    async def _verify(self, write: UnjudgedWrite) -> ObjectState:
        """The read after a write. If there is none to be had, raises what that means."""
        edit = write.step
        at_stake = _at_stake(edit)
        # The first copy of its kind may itself be why the object cannot be read.
        is_risky = bool(at_stake) or CONTENT in edit.state.extras
        try:
            return await self._read(edit.state, is_patient=is_risky)
        except NotFoundError:
            if not may_have_landed(write.answer):
                raise
            error = StoreError(VANISHED, "it is gone; was it deleted just then?")
        except StoreError as failure:
            error = failure
        if error.reason != VANISHED and len(self.unjudged) < _MOST_UNJUDGED:
            self.unjudged[edit.state.entry.key] = write
        if not is_risky:
            raise UnverifiedError(error)
        is_outage = await self._is_outage(error, edit.state)
        if is_outage and not at_stake:
            raise UnverifiedError(error.recast(BucketError))  # No other first copy may follow.
        self.brake.is_on = True
        risk = f"; this store may have dropped {at_stake}" if at_stake else ""
        kind = PossibleLossError if is_outage else LossError
        raise kind(FIELD_LOST, UnverifiedError(error).message + risk)

    async def _is_outage(self, error: StoreError, state: ObjectState) -> bool:
        """Whether the store fails for other keys too, so that this object is not to blame."""
        if isinstance(error, BucketError | ThrottledError | UnreachableError):
            return True
        if not isinstance(error, TransientError):
            return False
        absent = Entry(scratch_key(state.entry.key))
        try:
            await self._connection.attempt(lambda store: store.read(absent))
        except StoreError as answer:
            if isinstance(answer, BucketError | TransientError):
                return True
        # The store is there, but it may have come back only just now.
        try:
            await self._read(state)
        except StoreError:
            return False
        return True

    async def _read(self, before: ObjectState, *, is_patient: bool = False) -> ObjectState:
        entry, extras = before.entry, before.extras
        call = self._connection.call_through_outage if is_patient else self._connection.call
        try:
            return await call(lambda store: store.read(entry, extras))
        except StoreError as error:
            if error.reason != CONTENT_UNREADABLE:
                raise
        after = await self._connection.call(lambda store: store.read(entry, extras - {CONTENT}))
        after.sample = Sample(digest="")
        return after

    async def _restore(self, edit: Edit, state: ObjectState, repairs: Sequence[Change]) -> None:
        """Tags, locks and grants have calls of their own. Other fields take another edit."""
        own_calls = [each for each in repairs if each.field.startswith(state.restorable)]
        if others := [each for each in repairs if each not in own_calls]:
            wanted = with_changes(state.values, own_calls)
            rewrite = Edit(state, others, bool, lessons=edit.lessons)
            await self.prepare(rewrite)
            await self._connection.call(lambda store: store.write(rewrite))
            state = await self._read(state)
            shown = state.values  # That edit may have dropped more of what can be put back.
            own_calls = [
                Change(name, shown.get(name), wanted.get(name))
                for name in sorted(wanted.keys() | shown.keys())
                if name.startswith(state.restorable) and shown.get(name) != wanted.get(name)
            ]
        if own_calls:
            await self._put_back(state, own_calls)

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

    async def _error(self, answer: _Answer, after: ObjectState, verdict: Verdict) -> StoreError:
        if verdict.ruling is Ruling.RACED:
            message = "the object was uploaded again while it was being edited; check its metadata"
            return StoreError(CONCURRENT_UPLOAD, message)
        if isinstance(answer, StoreError):
            is_skip = isinstance(answer, UnsafeChangeError)
            return answer if is_skip else answer.recast(RefusedError)
        names = ", ".join(change.field for change in verdict.remaining)
        message = f"the store accepted the write, but does not show {names} as declared"
        return NotConvergingError(
            await self.with_hint(message, verdict.remaining), after, verdict.remaining
        )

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


def _is_outdated(edit: Edit, shown: Fields) -> bool:
    """Whether a field by which the rules chose the edit has a value that is new to them."""
    old, wanted = edit.state.fields, edit.target
    return any(shown.get(name) not in (old.get(name), wanted.get(name)) for name in edit.consulted)
