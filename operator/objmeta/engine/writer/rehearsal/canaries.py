"""Lets the first write of each kind go alone, after its rehearsal, and the others only then."""

import asyncio
from collections import Counter
from dataclasses import replace
from functools import partial

from objmeta.engine.connection import Connection
from objmeta.engine.outcomes import TOO_MANY_KINDS, UNSAFE_STORE
from objmeta.engine.tasks import wait_for
from objmeta.engine.writer import NotConvergingError, Writer
from objmeta.engine.writer.rehearsal.kinds import Kind, KindCache, KindState
from objmeta.engine.writer.rehearsal.twins import RehearsalResult, rehearse
from objmeta.stores.errors import TOO_LARGE, BucketError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import CONTENT, Edit, ObjectState, Rehearsal

MAX_KINDS_A_PASS = 1024
# A refusal may be of one object's values, or of them all. So several have their try.
_MAX_FAILED_REHEARSALS = 8
_HEAD_START = 0.5  # seconds


class CanarySlot:
    """One object's place. Whoever holds the floor is the only one to try something new."""

    __slots__ = ("done", "floor", "is_long", "tried")

    def __init__(self) -> None:
        self.floor: asyncio.Lock | None = None
        self.tried: Kind = None  # the kind whose rehearsal this object has seen to
        self.done: asyncio.Event | None = None
        self.is_long = False  # it has a place among the long copies

    def end(self) -> None:
        if self.done:
            self.done.set()
        if self.floor:
            self.floor.release()
            self.floor = None


class Canaries:
    """Those of one pass."""

    def __init__(
        self, connection: Connection, writer: Writer, knowledge: KindCache, *, rehearses: bool
    ) -> None:
        self._connection = connection
        self._writer = writer
        self._knowledge = knowledge
        self._rehearses = rehearses
        self._first: CanarySlot | None = None
        self.has_begun = False  # The first object has had its head start.
        self._met: set[Kind] = set()
        self._failures: Counter[Kind] = Counter()
        self._last_failure: dict[Kind, StoreError] = {}
        self.rehearsed: set[Kind] = set()  # or, in a dry run, those that would be

    async def begin(self, turn: CanarySlot) -> None:
        """The first object has a head start: if it must go alone, the others' reads would age."""
        if (first := self._first) is None:
            self._first, turn.done = turn, asyncio.Event()
        elif first.done:
            await wait_for(first.done, _HEAD_START)
            if first.floor:
                await first.done.wait()
            first.done.set()
            self.has_begun = True

    async def predict(self, edit: Edit) -> None:
        """As `admit` would, as far as reading can tell."""
        kind, experience = self._look_up(edit)
        need = await self._need(edit, experience)
        if need is not Rehearsal.NEEDLESS and self._rehearses:
            self.rehearsed.add(kind)
        else:
            _refuse_if_required(need, edit)

    async def admit(self, edit: Edit, turn: CanarySlot) -> KindState | None:
        """None if time has passed, and the object must be read again, with its content's ends."""
        kind, experience = self._look_up(edit)
        if experience.is_proven or self._writer.brake.is_on:
            turn.end()
            return experience
        has_waited = False
        if not turn.floor:
            floor = self._knowledge.floor_for_large if turn.is_long else self._knowledge.floor
            has_waited = floor.locked()
            await floor.acquire()
            turn.floor = floor
            kind, experience = self._look_up(edit)
            if experience.is_proven or self._writer.brake.is_on:
                turn.end()
                return None
        if turn.tried != kind:
            turn.tried = None
            await self._rehearse(edit, kind, experience)
            turn.tried = kind
        lacks_sample = edit.is_copy and CONTENT not in edit.state.extras
        return None if has_waited or lacks_sample else experience

    async def carry_out(self, edit: Edit, experience: KindState) -> ObjectState:
        edit, was_proven = replace(edit, lessons=experience.lessons), experience.is_proven
        if not (was_proven or self._writer.brake.is_on):
            await self._writer.prove_repair(edit)
        try:
            after = await self._writer.carry_out(edit)
        except NotConvergingError:
            experience.is_proven = True  # It did no harm.
            raise
        except StoreError as error:
            if error.reason == TOO_LARGE:  # No twin is large enough to show that.
                experience.refusals += (error.recast(UnsafeChangeError),)
            raise
        experience.is_proven = True
        if not was_proven and after.etag != edit.state.etag:
            experience.lessons = experience.lessons._replace(renews_etag=True)
        return after

    def _look_up(self, edit: Edit) -> tuple[Kind, KindState]:
        kind, experience = self._knowledge.of(edit)
        _refuse_by(experience, edit)
        if not experience.is_proven and kind not in self._met:
            if len(self._met) == MAX_KINDS_A_PASS:
                message = f"a pass tries {MAX_KINDS_A_PASS:,} kinds of edit; the next goes on"
                raise UnsafeChangeError(TOO_MANY_KINDS, message)
            self._met.add(kind)
        return kind, experience

    async def _need(self, edit: Edit, experience: KindState) -> Rehearsal:
        if not edit.is_copy or experience.is_rehearsed:
            return Rehearsal.NEEDLESS
        return await self._connection.call(lambda store: store.rehearsal(edit))

    async def _rehearse(self, edit: Edit, kind: Kind, experience: KindState) -> None:
        need = await self._need(edit, experience)
        is_wanted = need is not Rehearsal.NEEDLESS and self._rehearses
        if not (outcome := await self._try_twin(edit, kind) if is_wanted else None):
            _refuse_if_required(need, edit)
            return
        self.rehearsed.add(kind)
        refusal, experience.lessons = outcome
        # Without the fields that had no effect it is another edit, with a rehearsal of its own.
        experience.is_rehearsed = not refusal
        if refusal:
            experience.refusals += (refusal,)
            self._count_failure(kind, refusal)
        _refuse_by(experience, edit)

    async def _try_twin(self, edit: Edit, kind: Kind) -> RehearsalResult | None:
        if self._failures[kind] == _MAX_FAILED_REHEARSALS:
            raise self._last_failure[kind].with_traceback(None)
        try:
            return await rehearse(self._connection, self._writer.provider, edit)
        except BucketError:
            raise
        except StoreError as error:
            await asyncio.sleep(0)  # A twin that a cancellation cut short tells nothing.
            # Not as NotFoundError, which would take the real object for gone.
            failure = UnsafeChangeError if isinstance(error, UnsafeChangeError) else StoreError
            on_twin = error.recast(failure, f"on a scratch twin: {error.message}")
            raise self._count_failure(kind, on_twin) from None

    def _count_failure(self, kind: Kind, error: StoreError) -> StoreError:
        self._failures[kind] += 1
        self._last_failure[kind] = error
        return error


def _refuse_by(experience: KindState, edit: Edit) -> None:
    for refusal in experience.refusals:
        if not refusal.fields or any(change.field in refusal.fields for change in edit.changes):
            raise refusal.recast(partial(UnsafeChangeError, fields=refusal.fields))


def _refuse_if_required(need: Rehearsal, edit: Edit) -> None:
    if need is Rehearsal.REQUIRED:
        reason, why = (
            (TOO_LARGE, "over 5 GiB it is copied in parts, which are rehearsed first")
            if edit.in_parts
            else (UNSAFE_STORE, "this store harms some such objects, and a rehearsal tells which")
        )
        raise UnsafeChangeError(reason, f"{why}; that needs spec.rehearse and the right to delete")
