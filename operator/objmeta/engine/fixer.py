"""Takes one object from its first read to its outcome."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from objmeta.engine.allowance import Allowance
from objmeta.engine.connection import Connection
from objmeta.engine.memory import Memory
from objmeta.engine.outcomes import FIELD_LOST, REVERTED, Outcome, Result
from objmeta.engine.writer import NOT_CONVERGING, NotConvergingError, Writer
from objmeta.policy import units
from objmeta.policy.fields import DELETE_AT, Change
from objmeta.stores.errors import (
    BucketError,
    NotFoundError,
    SpecError,
    StoreError,
    TransientError,
    UnreachableError,
    UnsafeChangeError,
)
from objmeta.stores.protocol import NO_EXTRAS, Edit, Entry, Extras, ObjectState, Store

MAX_FAILURES_IN_A_ROW = 100


@dataclass(slots=True)
class Decision:
    """What differs in an object, and what of that is to be left alone."""

    changes: list[Change]
    is_named: Callable[[str], bool]
    extras: Extras = NO_EXTRAS  # what the state must have been read with, for this to be right
    withheld: frozenset[str] = frozenset()
    objection: tuple[str, str] | None = None  # the reason and message of a skip

    def withhold(self, fields: set[str], reason: str, message: str) -> None:
        self.withheld |= fields
        self.objection = self.objection or (reason, message)


Decide = Callable[[ObjectState], Decision | None]  # None: the object is not selected after all


@dataclass
class Fixer:
    connection: Connection
    writer: Writer | None  # None audits: it reports drift, and does not ask what a write would need
    dry_run: bool = False
    allowance: Allowance = field(default_factory=Allowance)
    missing_fails: bool = False
    memory: Memory = field(default_factory=Memory)
    any_succeeded: bool = False
    _failures_in_a_row: int = 0

    async def fix(self, entry: Entry, extras: Extras, decide: Decide) -> Result | None:
        """None if the object is gone or not selected. Raises BucketError to stop the pass."""
        decision = None
        try:
            while True:
                state = await self.connection.call(partial(_read, entry, extras))
                if (decision := decide(state)) is None:
                    return None
                if (
                    not decision.extras <= extras
                ):  # It has come under other rules since the listing.
                    extras |= decision.extras
                elif not (decision.changes and await self.allowance.await_refund()):
                    break
            result = await self._settle(state, decision)
        except BucketError:
            raise
        except StoreError as error:
            if isinstance(error, NotFoundError) and not self.missing_fails:
                return None
            self._count_failure(entry.key, error)
            changes = decision.changes if decision else ()
            return Result(entry.key, Outcome.FAILED, changes, error.reason, error.message)
        self.any_succeeded, self._failures_in_a_row = True, 0
        return result

    async def _settle(self, state: ObjectState, decision: Decision) -> Result:
        key, found = state.entry.key, decision.changes
        _withhold_past_expiry(decision)
        changes = [change for change in found if change.field not in decision.withheld]
        result = Result(key, Outcome.IN_SYNC)
        if changes:
            result = await self._change(Edit(state, changes, decision.is_named))
        if decision.objection and result.reason in (None, REVERTED):
            result = Result(key, Outcome.SKIPPED, (), *decision.objection)
        result.changes, result.withheld = found, decision.withheld
        return result

    async def _change(self, edit: Edit) -> Result:
        key = edit.state.entry.key
        if self.writer is None:
            return Result(key, Outcome.DRIFTED)
        if self.memory.gave_up_on(edit.state):
            store = await self.connection.store()
            message = "an earlier write had no effect, and is not repeated"
            hint = store.hint(edit.changes)
            return Result(
                key, Outcome.FAILED, (), NOT_CONVERGING, f"{message}: {hint}" if hint else message
            )
        if self.allowance.is_used_up:
            return Result(key, Outcome.DRIFTED, (), "MaxChanges", "limits.maxChanges is used up")
        try:
            with self.allowance.spending():
                await self.writer.prepare(edit)
                if self.dry_run:
                    return Result(key, Outcome.DRIFTED)
                verified = await self.writer.carry_out(edit)
        except UnsafeChangeError as error:
            return Result(key, Outcome.SKIPPED, (), error.reason, error.message)
        except NotConvergingError as error:
            self.memory.give_up_on(error.state)
            raise
        if self.memory.note_correction(verified, time.time()):
            message = "corrected three times or more in a day; another writer keeps undoing it"
            return Result(key, Outcome.CORRECTED, (), REVERTED, message)
        return Result(key, Outcome.CORRECTED)

    def _count_failure(self, key: str, error: StoreError) -> None:
        if isinstance(error, UnreachableError):
            raise BucketError(error.reason, error.message)
        self._failures_in_a_row += 1
        if error.reason == FIELD_LOST and self.memory.note_loss(time.time()):
            # Each retry would damage more objects, so a person has to look first.
            raise SpecError(
                error.reason, f"writes keep altering other fields; {key}: {error.message}"
            )
        # A run of refusals amid successes is one forbidden folder, and the rest may be fine.
        hopeless = isinstance(error, TransientError) or not self.any_succeeded
        if hopeless and self._failures_in_a_row >= MAX_FAILURES_IN_A_ROW:
            raise BucketError(
                error.reason,
                f"gave up after {MAX_FAILURES_IN_A_ROW} failures in a row: {error.message}",
            )


def _read(entry: Entry, extras: Extras, store: Store) -> Awaitable[ObjectState]:
    return store.read(entry, extras)


def _withhold_past_expiry(decision: Decision) -> None:
    for name, _, after in decision.changes:
        if name == DELETE_AT and after and after <= units.rfc_3339(time.time()):
            message = "deleteAt lies in the past and is never sent; delete the object yourself"
            decision.withhold({DELETE_AT}, "ExpiryInPast", message)
