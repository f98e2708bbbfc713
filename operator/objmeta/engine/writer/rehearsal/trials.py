"""Lets the first write of each kind go alone, after its rehearsal, and the others only then."""

import asyncio
from collections import Counter

from objmeta.engine.connection import Connection
from objmeta.engine.outcomes import TOO_MANY_KINDS
from objmeta.engine.tasks import wait_for
from objmeta.engine.writer import NotConvergingError, Writer
from objmeta.engine.writer.rehearsal.kinds import Experience, Kind, Knowledge
from objmeta.engine.writer.rehearsal.twins import Outcome, rehearse
from objmeta.stores.errors import BucketError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import CONTENT, Edit, ObjectState, Rehearsal

UNSAFE_STORE = "UnsafeStore"
MAX_KINDS_A_PASS = 1024
# A refusal may be of one object's values, or of them all. So several have their try.
_MAX_FAILED_REHEARSALS = 8
_HEAD_START = 0.5  # seconds


class Turn:
    """One object's place. Whoever holds the floor is the only one to try something new."""

    __slots__ = ("done", "floor", "tried")

    def __init__(self) -> None:
        self.floor: asyncio.Lock | None = None
        self.tried: Kind = None  # the kind whose rehearsal this object has seen to
        self.done: asyncio.Event | None = None

    def end(self) -> None:
        if self.done:
            self.done.set()
        if self.floor:
            self.floor.release()
            self.floor = None


class Trials:
    """Those of one pass."""

    def __init__(
        self, connection: Connection, writer: Writer, knowledge: Knowledge, *, rehearses: bool
    ) -> None:
        self._connection = connection
        self._writer = writer
        self._knowledge = knowledge
        self._rehearses = rehearses
        self._floor = knowledge.floor
        self._first: Turn | None = None
        self._met: set[Kind] = set()
        self._failures: Counter[Kind] = Counter()
        self._last_failure: dict[Kind, StoreError] = {}
        self.rehearsed: set[Kind] = set()  # or, in a dry run, those that would be

    async def begin(self) -> Turn:
        """The first object has a head start: if it must go alone, the others' reads would age."""
        turn, first = Turn(), self._first
        if first is None:
            self._first, turn.done = turn, asyncio.Event()
        elif first.done and not first.done.is_set():
            await wait_for(first.done, _HEAD_START)
            if first.floor:
                await first.done.wait()
            first.done.set()
        return turn

    async def predict(self, edit: Edit) -> None:
        """As `admit` would, as far as reading can tell."""
        kind, experience = self._look_up(edit)
        need = await self._need(edit, experience)
        if need is not Rehearsal.NEEDLESS and self._rehearses:
            self.rehearsed.add(kind)
        else:
            _refuse_if_required(need)

    async def admit(self, edit: Edit, turn: Turn) -> Experience | None:
        """None if time has passed, and the object must be read again, with its content's ends."""
        kind, experience = self._look_up(edit)
        if experience.is_proven or self._writer.brake.is_on:
            turn.end()
            return experience
        has_waited = False
        if not turn.floor:
            has_waited = self._floor.locked()
            await self._floor.acquire()
            turn.floor = self._floor
            kind, experience = self._look_up(edit)
            if experience.is_proven or self._writer.brake.is_on:
                turn.end()
                return None
        if turn.tried != kind:
            turn.tried = kind
            await self._rehearse(edit, kind, experience)
        lacks_sample = edit.is_copy and CONTENT not in edit.state.extras
        return None if has_waited or lacks_sample else experience

    async def carry_out(self, edit: Edit, experience: Experience) -> ObjectState:
        edit.state.etag_is_digest &= not experience.renews_etag
        if experience.is_proven:
            return await self._writer.carry_out(edit)
        if not self._writer.brake.is_on:
            await self._writer.prove_repair(edit)
        try:
            after = await self._writer.carry_out(edit)
        except NotConvergingError:
            experience.is_proven = True  # It did no harm.
            raise
        experience.is_proven = True
        experience.renews_etag |= after.etag != edit.state.etag
        return after

    def _look_up(self, edit: Edit) -> tuple[Kind, Experience]:
        kind, experience = self._knowledge.of(edit)
        if experience.harm:
            raise UnsafeChangeError(UNSAFE_STORE, experience.harm)
        if not experience.is_proven and kind not in self._met:
            if len(self._met) == MAX_KINDS_A_PASS:
                message = f"a pass tries {MAX_KINDS_A_PASS:,} kinds of edit; the next goes on"
                raise UnsafeChangeError(TOO_MANY_KINDS, message)
            self._met.add(kind)
        return kind, experience

    async def _need(self, edit: Edit, experience: Experience) -> Rehearsal:
        if not edit.is_copy or experience.is_rehearsed:
            return Rehearsal.NEEDLESS
        return await self._connection.call(lambda store: store.rehearsal(edit))

    async def _rehearse(self, edit: Edit, kind: Kind, experience: Experience) -> None:
        need = await self._need(edit, experience)
        is_wanted = need is not Rehearsal.NEEDLESS and self._rehearses
        if not (outcome := await self._try_twin(edit, kind) if is_wanted else None):
            _refuse_if_required(need)
            return
        self.rehearsed.add(kind)
        experience.is_rehearsed = True
        experience.harm, experience.renews_etag = outcome
        if outcome.harm:
            raise UnsafeChangeError(UNSAFE_STORE, outcome.harm)

    async def _try_twin(self, edit: Edit, kind: Kind) -> Outcome | None:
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
            self._failures[kind] += 1
            self._last_failure[kind] = failure(error.reason, f"on a scratch twin: {error.message}")
            raise self._last_failure[kind] from None


def _refuse_if_required(need: Rehearsal) -> None:
    if need is Rehearsal.REQUIRED:
        raise UnsafeChangeError(
            UNSAFE_STORE,
            "this store destroys some such objects in a copy, and only a rehearsal tells which; "
            "it needs spec.rehearse and the right to delete",
        )
