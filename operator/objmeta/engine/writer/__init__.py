"""Carries out one object's edit: journal, write, read again, and believe only the read."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from objmeta.engine import outcomes
from objmeta.engine.connection import MAX_ATTEMPTS, Connection, LongCopy
from objmeta.engine.journal import Journal, JournalError
from objmeta.engine.outcomes import CONCURRENT_UPLOAD, FIELD_LOST, PARTLY_EDITED, VANISHED
from objmeta.engine.tasks import uninterrupted
from objmeta.engine.writer.in_parts import copy_in_parts
from objmeta.engine.writer.verdict import Ruling, Verdict, describe_loss, judge, may_have_landed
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

NOT_CONVERGING = outcomes.NOT_CONVERGING
STOPPED = outcomes.STOPPED
# If the journal takes longer than this many seconds, the object is read again before the write.
_FRESH_FOR = 1.0
_MOST_REFUSALS = 1000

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


class UnverifiedError(StoreError):
    """A write was sent, and what became of it is not known."""

    def __init__(self, cause: StoreError) -> None:
        super().__init__(cause.reason, f"a write was sent, and cannot be verified: {cause.message}")
        self.cause, self.store_says = cause, cause.store_says


@dataclass
class Brake:
    """Stops every write of a policy once one has harmed an object."""

    is_on: bool = False  # from the moment that a loss is seen
    # Once the loss is mended and described. A pass then awaits what is under way, and raises it.
    error: BucketError | None = None


@dataclass
class _Course:
    """How far an edit has come."""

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
        """The state in which a read confirmed every change. Raises StoreError otherwise.

        If the caller is cancelled, no write starts, but an edit that has begun is seen through.
        """
        state = edit.state
        identity = hash((state.entry.key, state.version, state.etag, *edit.changes))
        was_refused = identity in self._refused and not _carried(edit)
        self._refused.discard(identity)
        course = _Course(state, asyncio.current_task(), {*edit.changes} if was_refused else set())
        try:
            return await uninterrupted(self._whole(edit, course))
        except RefusedError as error:
            if error.reason != STOPPED and len(self._refused) < _MOST_REFUSALS:
                self._refused.add(identity)
            raise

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
        made = [
            Change(name, was, shown.get(name))
            for name, was, _ in edit.changes
            if shown.get(name) != was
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
                raise StoreError("ConcurrentEdit", "another writer has undone a part of the edit")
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
        answer: _Answer = TransientError("SlowJournal", "the journal is too slow to write safely")
        if is_fresh:
            answer = await self._write(edit, course)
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

    async def _verify(self, edit: Edit, answer: _Answer) -> ObjectState:
        try:
            return await self._read(edit.state)
        except NotFoundError:
            if not may_have_landed(answer):
                raise
            error = StoreError(VANISHED, "it is gone; was it deleted just then?")
        except StoreError as failure:
            error = failure
        unverified = UnverifiedError(error)
        # An outage aside, the first copy of its kind may itself be why the object cannot be read.
        is_suspect = CONTENT in edit.state.extras and not isinstance(
            error, BucketError | UnreachableError
        )
        if (at_stake := _at_stake(edit)) or is_suspect:
            self.brake.is_on = True
            risk = f"; this store may have dropped {at_stake}" if at_stake else ""
            raise LossError(FIELD_LOST, unverified.message + risk)
        raise unverified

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
