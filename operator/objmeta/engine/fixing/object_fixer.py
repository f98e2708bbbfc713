"""Reads an object, asks what to do with it, has that done, and turns any error into a result."""

import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from objmeta.engine.connection import Connection
from objmeta.engine.fixing.corrector import Corrector, ResultOrReadAgain
from objmeta.engine.fixing.decision import Decision
from objmeta.engine.fixing.failure_streak import FailureStreak
from objmeta.engine.gates import Next
from objmeta.engine.outcomes import REVERTED, Outcome, Result
from objmeta.engine.run_state import Loss, RunState
from objmeta.engine.writer import LossError, PossibleLossError, UnverifiedError
from objmeta.engine.writer.rehearsal.canaries import CanarySlot
from objmeta.policy import units
from objmeta.policy.fields import DELETE_AT, Change
from objmeta.stores.errors import BucketError, NotFoundError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import (
    CONTENT,
    COPY_ATTRIBUTES,
    Entry,
    Extras,
    ObjectState,
    ObjectStore,
)

# A `Decide` returns None if the object turns out not to be selected.
Decide = Callable[[ObjectState], Decision | None]
Read = Callable[[Entry, Extras, ObjectStore], Awaitable[ObjectState]]


@dataclass(slots=True)
class _Visit:
    """One object's way through `ObjectFixer.fix`."""

    entry: Entry
    extras: Extras  # what the next read has to fetch beside the HEAD
    slot: CanarySlot = field(default_factory=CanarySlot)
    changes: Sequence[Change] = ()  # as the last decision found them


class ObjectFixer:
    """Handles the objects of one pass or undo. Without a corrector, it only reports drift."""

    def __init__(
        self,
        connection: Connection,
        corrector: Corrector | None,
        run: RunState,
        failures: FailureStreak | None = None,
        *,
        missing_fails: bool = False,
    ) -> None:
        """With `missing_fails`, an object that does not exist is a failure, and not just gone."""
        self.connection = connection
        self.corrector = corrector
        self.failures = failures or FailureStreak()
        self._run = run
        self._missing_fails = missing_fails
        self._stop: BucketError | None = None

    @property
    def stop(self) -> BucketError | None:
        """Why the pass must end. The caller then awaits the objects under way, and raises it."""
        loss = self._run.breaker.error if self.corrector else None
        return loss or self._stop or self.connection.refusal

    async def fix(
        self, entry: Entry, extras: Extras, decide: Decide, read: Read | None = None
    ) -> Result | None:
        """Returns None if the object is gone or not selected. Raises BucketError to stop a pass."""
        visit = _Visit(entry, extras)
        corrector = self.corrector
        if corrector and not (corrector.canaries.has_begun or corrector.dry_run):
            await corrector.canaries.begin(visit.slot)
        try:
            if corrector and entry.key in corrector.writer.unjudged:
                await corrector.writer.judge_earlier_write(entry.key)
            result = await self._read_and_correct(visit, decide, read or _plain_read)
        except BucketError:
            raise
        except UnsafeChangeError as error:
            result = _result_of(error, entry.key, Outcome.SKIPPED)
        except StoreError as error:
            return self._fail(visit, error)
        finally:
            visit.slot.release()
            if visit.slot.is_long_copy:
                self.connection.pacer.end_long_copy()
        if result:
            self.failures.note_success()
            result.version_id = entry.version_id
        return result

    async def _read_and_correct(self, visit: _Visit, decide: Decide, read: Read) -> Result | None:
        """Starts again from the read whenever something had to wait before the write."""
        while True:
            state = await self.connection.call(partial(read, visit.entry, visit.extras))
            decision = decide(state)
            if decision is None:
                return None
            visit.changes = decision.changes
            if not decision.extras <= visit.extras:
                visit.extras |= decision.extras  # The decision needs more than was read.
                continue
            if not (decision.changes or decision.objection):
                return Result(visit.entry.key, Outcome.IN_SYNC)
            if decision.changes and await self._run.budget.await_refund():
                continue
            result = await self._act_on(decision, state, visit.slot)
            if result is not Next.READ_AGAIN:
                return result
            if visit.slot.canary_lock and COPY_ATTRIBUTES in state.extras:
                visit.extras |= {CONTENT}  # The first copy of a kind has its content compared.

    async def _act_on(
        self, decision: Decision, state: ObjectState, slot: CanarySlot
    ) -> ResultOrReadAgain:
        """Makes as much of the decision as the store can take."""
        key = state.entry.key
        result: ResultOrReadAgain = Result(key, Outcome.IN_SYNC)
        _withhold_past_expiry(decision)
        while edit := decision.edit_of(state):
            if not self.corrector:
                result = Result(key, Outcome.DRIFTED)
                break
            try:
                result = await self.corrector.correct(edit, slot)
            except UnsafeChangeError as error:
                if error.fields - decision.withheld:
                    decision.withhold(set(error.fields), error.reason, error.message)
                    continue
                result = _result_of(error, key, Outcome.SKIPPED)
                decision.withheld = frozenset(change.field for change in decision.changes)
            break
        if result is Next.READ_AGAIN:
            return result
        if decision.objection and result.reason in (None, REVERTED):
            result.outcome = Outcome.SKIPPED
            result.reason, result.message = decision.objection
        result.changes = decision.changes
        result.withheld = decision.withheld
        return result

    def _fail(self, visit: _Visit, error: StoreError) -> Result | None:
        """Gives a failed object's result, and sees whether the pass can go on."""
        key = visit.entry.key
        if isinstance(error, NotFoundError) and not self._missing_fails:
            return None
        if isinstance(error, LossError):
            message = f"no more is written, since a write harmed {key}: {error.message}"
            self._run.stop_after_loss(message, _certainty_of(error, visit.slot))
        elif not self.stop and (stop := self.failures.note_failure(key, error)):
            if not isinstance(error, UnverifiedError):
                raise stop from None
            self._stop = stop  # An unverified write has to be reported before the pass ends.
        failure = _result_of(error, key, Outcome.FAILED, visit.changes)
        return replace(failure, version_id=visit.entry.version_id)


def _certainty_of(error: LossError, slot: CanarySlot) -> Loss:
    if isinstance(error, PossibleLossError):
        return Loss.UNCONFIRMED
    return Loss.SURE if slot.canary_lock else Loss.LIKELY


def _result_of(
    error: StoreError, key: str, outcome: Outcome, changes: Sequence[Change] = ()
) -> Result:
    return Result(key, outcome, changes, error.reason, error.message, store_says=error.store_says)


def _plain_read(entry: Entry, extras: Extras, store: ObjectStore) -> Awaitable[ObjectState]:
    return store.read(entry, extras)


def _withhold_past_expiry(decision: Decision) -> None:
    for name, _, after in decision.changes:
        if name == DELETE_AT and after and after <= units.rfc_3339(time.time()):
            message = "deleteAt lies in the past and is never sent; delete the object yourself"
            decision.withhold({DELETE_AT}, "ExpiryInPast", message)
