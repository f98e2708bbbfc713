"""Takes one object from its first read to its outcome."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from os.path import commonprefix
from typing import Protocol

from objmeta.engine.allowance import SimpleChangeBudget
from objmeta.engine.allowance import SimpleChangeBudget as Allowance
from objmeta.engine.connection import Connection
from objmeta.engine.memory import Memory
from objmeta.engine.memory.write_back_off import Pause, WriteBackOff
from objmeta.engine.outcomes import DEFERRED, FIELD_LOST, MAX_CHANGES, REVERTED, Outcome, Result
from objmeta.engine.writer import (
    NOT_CONVERGING,
    STOPPED,
    LossError,
    NotConvergingError,
    PossibleLossError,
    RefusedError,
    UnverifiedError,
    Writer,
)
from objmeta.engine.writer.rehearsal.canaries import Canaries, CanarySlot
from objmeta.engine.writer.rehearsal.kinds import KindState
from objmeta.policy import units
from objmeta.policy.decision import EditDecision, Question, changes_to_take_back
from objmeta.policy.decision import decide as decide_edit
from objmeta.policy.fields import DELETE_AT, Change
from objmeta.stores.errors import (
    TOO_LARGE,
    BucketError,
    NotFoundError,
    SpecError,
    StoreError,
    TransientError,
    UnreachableError,
    UnsafeChangeError,
)
from objmeta.stores.protocol import (
    CONTENT,
    COPY_ATTRIBUTES,
    NO_EXTRAS,
    Edit,
    Entry,
    Extras,
    ObjectState,
    Rehearsal,
    Store,
)

MAX_FAILURES_IN_A_ROW = 100


@dataclass(slots=True)
class Decision:
    """What differs in an object, and what of that is to be left alone."""

    changes: list[Change]
    is_named: Callable[[str], bool]
    extras: Extras = NO_EXTRAS  # what the state must have been read with, for this to be right
    withheld: frozenset[str] = frozenset()
    objection: tuple[str, str] | None = None  # the reason and message of a skip
    consulted: frozenset[str] = frozenset()
    sources: Collection[tuple[str, str]] = ()  # fields, each with one that its value is made from
    # These two are set where policies decided, and not a journal that is undone.
    question: Question | None = None
    calls: Sequence[Sequence[Change]] = ()

    def follow(
        self, question: Question, answer: EditDecision, name_of: Callable[[int], str]
    ) -> None:
        """Takes over what the policies decided. `name_of` describes a higher policy."""
        self.question = question
        self.calls = answer.calls
        self.withheld = answer.withheld
        self.objection = answer.reason_and_message(name_of)
        self.consulted = question.ours.consulted
        self.sources = answer.settled.sources

    def withhold(self, fields: set[str], reason: str, message: str) -> None:
        """Leaves these fields alone, and with them every change that must wait for them."""
        self.objection = self.objection or (reason, message)
        self.withheld |= fields
        if self.question:
            answer = decide_edit(*self.question, refused=self.withheld)
            self.calls = answer.calls
            self.withheld |= answer.withheld

    def edit_of(self, state: ObjectState) -> Edit | None:
        """The changes that are not withheld, if there are any."""
        changes = [change for change in self.changes if change.field not in self.withheld]
        if not changes:
            return None
        if not self.question:
            return Edit(state, changes, self.is_named, self.consulted)
        consulted = self.consulted.union(*(theirs.consulted for theirs in self.question.higher))
        to_take_back = partial(changes_to_take_back, *self.question)
        return Edit(
            state, changes, self.is_named, consulted, calls=self.calls, to_take_back=to_take_back
        )


Decide = Callable[[ObjectState], Decision | None]  # None: the object is not selected after all
Read = Callable[[Entry, Extras, Store], Awaitable[ObjectState]]


class Watcher(Protocol):
    """Hears of each write to an object, whatever becomes of it."""

    async def before(self, edit: Edit) -> bool:
        """True: it took time, and the edit is off. Otherwise `after` follows."""

    def after(self, edit: Edit, *, may_have_changed: bool) -> None: ...


class _StaleError(Exception):
    """The object has waited, and must be read again."""


@dataclass
class Fixer:
    connection: Connection
    writer: Writer | None  # None audits: it reports drift, and does not ask what a write would need
    dry_run: bool = False
    allowance: SimpleChangeBudget = field(default_factory=Allowance)
    missing_fails: bool = False
    memory: Memory = field(default_factory=Memory)
    any_succeeded: bool = False
    _failures_in_a_row: int = 0
    rehearses: bool = True
    before_write: Callable[[str], Awaitable[bool] | None] | None = None  # True: it took time
    is_beside_job: Callable[[], bool] = lambda: False  # whose pods may make the same edit
    scope: str = ""  # what all the keys start with
    counts_writes: bool = False  # It has no effect, as `back_off` has taken its place.
    watcher: Watcher | None = None
    back_off: WriteBackOff | None = None  # The operator has one, since it comes back to each key.
    trials: Canaries | None = field(default=None, init=False)
    _failing: str = field(default="", init=False)  # what the keys of those failures start with
    _stop: BucketError | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if self.writer:
            kinds = self.memory.kinds
            self.trials = Canaries(self.connection, self.writer, kinds, rehearses=self.rehearses)

    @property
    def stop(self) -> BucketError | None:
        """The caller then starts nothing new, awaits what is under way, and raises it."""
        return self._loss or self._stop or self.connection.refusal

    @property
    def _loss(self) -> BucketError | None:
        return self.writer.brake.error if self.writer else None

    async def fix(
        self, entry: Entry, extras: Extras, decide: Decide, read: Read | None = None
    ) -> Result | None:
        """None if the object is gone or not selected. Raises BucketError to stop the pass."""
        decision, turn = None, CanarySlot()
        if self.trials and not (self.trials.has_begun or self.dry_run):
            await self.trials.begin(turn)
        try:
            if self.writer and entry.key in self.writer.unjudged:
                await self.writer.judge_earlier_write(entry.key)
            while True:
                state = await self.connection.call(partial(read or _read, entry, extras))
                if (decision := decide(state)) is None:
                    return None
                if (
                    not decision.extras <= extras
                ):  # It has come under other rules since the listing.
                    extras |= decision.extras
                elif not (decision.changes or decision.objection):
                    result = Result(entry.key, Outcome.IN_SYNC)
                    break
                elif not (decision.changes and await self.allowance.await_refund()):
                    try:
                        result = await self._settle(state, decision, turn)
                        break
                    except _StaleError:
                        if turn.floor and COPY_ATTRIBUTES in state.extras:
                            extras |= {CONTENT}
        except BucketError:
            raise
        except UnsafeChangeError as error:
            result = _of_error(entry.key, Outcome.SKIPPED, error)
        except StoreError as error:
            if isinstance(error, NotFoundError) and not self.missing_fails:
                return None
            if isinstance(error, LossError):
                self._note_loss(entry.key, error, was_first=turn.floor is not None)
            elif not self.stop and (stop := self._count_failure(entry.key, error)):
                if not isinstance(error, UnverifiedError):  # Its key must be named first.
                    raise stop from None
                self._stop = stop
            failure = _of_error(
                entry.key, Outcome.FAILED, error, decision.changes if decision else ()
            )
            return replace(failure, version_id=entry.version_id)
        finally:
            turn.end()
            if turn.is_long:
                self.connection.pacer.end_long_copy()
        self.any_succeeded, self._failures_in_a_row = True, 0
        result.version_id = entry.version_id
        return result

    async def _settle(self, state: ObjectState, decision: Decision, turn: CanarySlot) -> Result:
        key, found = state.entry.key, decision.changes
        result = Result(key, Outcome.IN_SYNC)
        _withhold_past_expiry(decision)
        while edit := decision.edit_of(state):
            try:
                result = await self._change_either_way(edit, turn)
            except UnsafeChangeError as error:
                if error.fields - decision.withheld:
                    decision.withhold(set(error.fields), error.reason, error.message)
                    continue
                result = _of_error(key, Outcome.SKIPPED, error)
                decision.withheld = frozenset(change.field for change in found)
            break
        if decision.objection and result.reason in (None, REVERTED):
            result.outcome, (result.reason, result.message) = Outcome.SKIPPED, decision.objection
        result.changes, result.withheld = found, decision.withheld
        return result

    async def _change_either_way(self, edit: Edit, turn: CanarySlot) -> Result:
        """One request is best even for a large object: some stores then move no bytes at all."""
        try:
            return await self._change(edit, turn)
        except UnsafeChangeError as error:
            if not (edit.state.is_large or error.reason == TOO_LARGE):
                raise
            try:
                return await self._change(replace(edit, in_parts=True), turn)
            except UnsafeChangeError:
                if error.reason == TOO_LARGE:
                    raise
                raise error from None

    async def _change(self, edit: Edit, turn: CanarySlot) -> Result:
        key, writer, trials = edit.state.entry.key, self.writer, self.trials
        if not (writer and trials):
            return Result(key, Outcome.DRIFTED)
        if self.memory.gave_up_on(edit.state):
            message = "an earlier write had no effect, and is not repeated"
            message = await writer.with_hint(message, edit.changes)
            return Result(key, Outcome.FAILED, (), NOT_CONVERGING, message)
        if self.allowance.is_used_up:
            return Result(key, Outcome.DRIFTED, (), MAX_CHANGES, "limits.maxChanges is used up")
        if self.back_off and (pause := self.back_off.pause_before(edit.state, time.time())):
            return _postponed(key, pause)
        await writer.prepare(edit)
        if self.is_beside_job() and not await self._may_be_made_twice(edit):
            message = "the policy's Job may be editing this object; it waits until that is done"
            raise UnsafeChangeError(DEFERRED, message)
        warnings = await self.connection.call(lambda store: store.caveats(edit))
        if self.dry_run:
            await trials.predict(edit)
            size = edit.state.size if edit.is_copy else 0
            return Result(key, Outcome.DRIFTED, warnings=warnings, bytes_to_copy=size)
        if edit.state.is_large and edit.is_copy and not turn.is_long:
            turn.end()
            await self.connection.pacer.begin_long_copy()
            turn.is_long = True
            raise _StaleError
        experience = await trials.admit(edit, turn)
        if experience is None or not self.allowance.can_spend:
            await self.allowance.top_up()
            raise _StaleError
        if self.before_write and (told := self.before_write(key)) and await told:
            raise _StaleError
        if self.watcher and await self.watcher.before(edit):
            raise _StaleError
        try:
            with self._watched(edit), self.allowance.spending():
                verified = await self._carry_out(trials, edit, experience)
        except NotConvergingError as error:
            self.memory.give_up_on(error.state)
            raise
        except StoreError as error:
            if error.reason == TOO_LARGE:  # Its kind now goes in parts.
                raise _StaleError from None
            if error.reason != STOPPED or not isinstance(error, RefusedError):
                raise
            await asyncio.sleep(0)  # If it is for a cancellation, that now takes effect.
            return Result(key, Outcome.DRIFTED, (), error.reason, error.message)
        if self.memory.note_correction(verified, time.time()):
            message = "corrected three times or more in a day; another writer keeps undoing it"
            return Result(
                key, Outcome.CORRECTED, (), REVERTED, message, warnings=warnings, was_written=True
            )
        return Result(key, Outcome.CORRECTED, warnings=warnings, was_written=True)

    async def _carry_out(self, trials: Canaries, edit: Edit, experience: KindState) -> ObjectState:
        """Makes the edit, and tells the back-off unless the store has refused it whole."""
        if not self.back_off:
            return await trials.carry_out(edit, experience)
        try:
            verified = await trials.carry_out(edit, experience)
        except (RefusedError, UnsafeChangeError, BucketError):
            raise
        except StoreError as error:
            self.back_off.note_write(edit.state, edit.state, time.time(), error)
            raise
        self.back_off.note_write(edit.state, verified, time.time())
        return verified

    @contextmanager
    def _watched(self, edit: Edit) -> Iterator[None]:
        may_have_changed = True
        try:
            yield
        except (RefusedError, UnsafeChangeError):
            may_have_changed = False
            raise
        except NotConvergingError as error:
            may_have_changed = error.state.fields != edit.state.fields
            raise
        finally:
            if self.watcher:
                self.watcher.after(edit, may_have_changed=may_have_changed)

    async def _may_be_made_twice(self, edit: Edit) -> bool:
        """A second copy could drop what the first puts back, and is not what was rehearsed.

        Where rules look at the object, a pod may write tags last. While it verifies its earlier
        call, it would take our write of those tags for harm.
        """
        if edit.consulted and edit.touches_tags():
            return False
        if not edit.is_copy:
            return True
        need = await self.connection.call(lambda store: store.rehearsal(edit))
        is_kept = need is Rehearsal.WANTED and edit.state.version is not None  # as a version
        return (need is Rehearsal.NEEDLESS or is_kept) and not edit.state.fragile

    def _note_loss(self, key: str, error: LossError, *, was_first: bool) -> None:
        self.memory.kinds.clear()  # The next pass takes nothing for proven.
        # A later one may be another writer's doing, so it gets a few more tries. Else each
        # retry would damage one more object, and a person has to look first.
        stalls = not isinstance(error, PossibleLossError) and (
            was_first or (not self._loss and self.memory.note_loss(time.time()))
        )
        if stalls or not self._loss:
            message = f"no more is written, since a write harmed {key}: {error.message}"
            assert self.writer
            self.writer.brake.error = (SpecError if stalls else BucketError)(FIELD_LOST, message)

    def _count_failure(self, key: str, error: StoreError) -> BucketError | None:
        """What stops the pass, if it is no use going on."""
        cause = error.cause if isinstance(error, UnverifiedError) else error
        if isinstance(cause, BucketError):
            return cause
        if isinstance(cause, UnreachableError):
            return error.recast(BucketError)
        self._failing = commonprefix([self._failing, key]) if self._failures_in_a_row else key  # noqa: RUF071
        self._failures_in_a_row += 1
        # Refusals amid successes, or all in one folder, leave the rest to be fine.
        is_local = self.any_succeeded or "/" in self._failing[len(self.scope) :]
        is_hopeless = isinstance(cause, TransientError) or not is_local
        if is_hopeless and self._failures_in_a_row >= MAX_FAILURES_IN_A_ROW:
            message = f"gave up after {MAX_FAILURES_IN_A_ROW} failures in a row: {error.message}"
            return error.recast(BucketError, message)
        return None


def _of_error(
    key: str, outcome: Outcome, error: StoreError, changes: Sequence[Change] = ()
) -> Result:
    return Result(key, outcome, changes, error.reason, error.message, store_says=error.store_says)


def _postponed(key: str, pause: Pause) -> Result:
    if pause.failure:
        # What needs a person was reported when it happened, and is not news again.
        reason, message = pause.failure
        failed = Result(key, Outcome.FAILED, (), reason, message, retry_in=pause.seconds)
        if not failed.needs_a_person:
            return failed
    message = "another writer keeps undoing the change; it is made again after a pause"
    return Result(key, Outcome.SKIPPED, (), REVERTED, message, retry_in=pause.seconds)


def _read(entry: Entry, extras: Extras, store: Store) -> Awaitable[ObjectState]:
    return store.read(entry, extras)


def _withhold_past_expiry(decision: Decision) -> None:
    for name, _, after in decision.changes:
        if name == DELETE_AT and after and after <= units.rfc_3339(time.time()):
            message = "deleteAt lies in the past and is never sent; delete the object yourself"
            decision.withhold({DELETE_AT}, "ExpiryInPast", message)
