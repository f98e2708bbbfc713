"""Lets the first write of each kind go alone, after its rehearsal, and the others only then.

That first write is the canary. If the store harms such objects, it is the only one to be harmed.
"""

import asyncio
from collections import Counter
from dataclasses import replace
from functools import partial

from objmeta.engine.connection import Connection
from objmeta.engine.gates import Next
from objmeta.engine.outcomes import TOO_MANY_KINDS, UNSAFE_STORE
from objmeta.engine.tasks import wait_for
from objmeta.engine.writer import NotConvergingError, Writer
from objmeta.engine.writer.rehearsal.kind_cache import KindCache, KindState
from objmeta.engine.writer.rehearsal.kinds import Kind
from objmeta.engine.writer.rehearsal.twins import RehearsalResult, rehearse
from objmeta.stores.capabilities import rehearsal_for
from objmeta.stores.errors import TOO_LARGE, BucketError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import CONTENT, Edit, ObjectState, Rehearsal

MAX_KINDS_A_PASS = 1024
# A failed rehearsal may be the fault of one object's values, so several objects get a try.
_MAX_FAILED_REHEARSALS = 8
_HEAD_START_SECONDS = 0.5


class CanarySlot:
    """The locks that one object holds. Only the canary lock's holder makes an untested edit."""

    __slots__ = ("canary_lock", "done", "is_long_copy", "kind_state", "rehearsed_kind")

    def __init__(self) -> None:
        self.canary_lock: asyncio.Lock | None = None
        self.rehearsed_kind: Kind = None  # This object has seen to that kind's rehearsal.
        self.kind_state: KindState | None = None  # of the edit that was last admitted
        self.done: asyncio.Event | None = None  # Only the first object of a pass has one.
        self.is_long_copy = False  # It holds one of the pacer's places for long copies.

    def release(self) -> None:
        if self.done:
            self.done.set()
        if self.canary_lock:
            self.canary_lock.release()
            self.canary_lock = None


class Canaries:
    """Admits the writes of one pass, by what is known of their kinds."""

    def __init__(
        self, connection: Connection, writer: Writer, kinds: KindCache, *, rehearses: bool
    ) -> None:
        self._connection = connection
        self._writer = writer
        self._kinds = kinds
        self._rehearses = rehearses
        self._first: CanarySlot | None = None
        self._unproven: set[Kind] = set()  # the kinds that were untested when this pass met them
        self._failures: Counter[Kind] = Counter()
        self._last_failure: dict[Kind, StoreError] = {}
        self.has_begun = False  # The first object has had its head start.
        self.rehearsed: set[Kind] = set()  # In a dry run, these are the kinds that would be.

    async def begin(self, slot: CanarySlot) -> None:
        """Gives the first object a head start. If it must go alone, the others' reads would age."""
        first = self._first
        if first is None:
            self._first = slot
            slot.done = asyncio.Event()
        elif first.done:
            await wait_for(first.done, _HEAD_START_SECONDS)
            if first.canary_lock:
                await first.done.wait()
            first.done.set()
            self.has_begun = True

    async def predict(self, edit: Edit) -> None:
        """Raises what `admit` would raise, as far as reading can tell."""
        kind, known = self._look_up(edit)
        need = await self._need_for_rehearsal(edit, known)
        if need is not Rehearsal.NEEDLESS and self._rehearses:
            self.rehearsed.add(kind)
        else:
            _refuse_if_required(need, edit)

    async def admit(self, edit: Edit, slot: CanarySlot) -> Next:
        """Waits for the canary lock and rehearses the edit, unless its kind is proven.

        Raises UnsafeChangeError if the store is known to fail at such an edit.
        """
        kind, known = self._look_up(edit)
        slot.kind_state = known
        if known.is_proven or self._writer.brake.is_open:
            slot.release()
            return Next.GO_ON
        has_waited = False
        if not slot.canary_lock:
            lock = self._kinds.lock_for(is_long_copy=slot.is_long_copy)
            has_waited = lock.locked()
            await lock.acquire()
            slot.canary_lock = lock
            kind, known = self._look_up(edit)
            slot.kind_state = known
            if known.is_proven or self._writer.brake.is_open:
                slot.release()
                return Next.READ_AGAIN
        if slot.rehearsed_kind != kind:
            slot.rehearsed_kind = None
            await self._rehearse(edit, kind, known)
            slot.rehearsed_kind = kind
        lacks_sample = edit.is_copy and CONTENT not in edit.state.extras
        return Next.READ_AGAIN if has_waited or lacks_sample else Next.GO_ON

    async def carry_out(self, edit: Edit, slot: CanarySlot) -> ObjectState:
        """Makes an admitted edit, and remembers what it shows of its kind."""
        known = slot.kind_state
        assert known
        was_proven = known.is_proven
        edit = replace(edit, lessons=known.quirks)
        if not (was_proven or self._writer.brake.is_open):
            await self._writer.prove_repair(edit)
        try:
            after = await self._writer.carry_out(edit)
        except NotConvergingError:
            known.is_proven = True  # The write had no effect, so it did no harm either.
            raise
        except StoreError as error:
            if error.reason == TOO_LARGE:  # No twin is large enough to show that.
                known.refusals += (error.recast(UnsafeChangeError),)
            raise
        known.is_proven = True
        if not was_proven and after.etag != edit.state.etag:
            known.quirks = known.quirks._replace(renews_etag=True)
        return after

    def _look_up(self, edit: Edit) -> tuple[Kind, KindState]:
        kind, known = self._kinds.of(edit)
        _refuse_if_known_to_fail(known, edit)
        if not known.is_proven and kind not in self._unproven:
            if len(self._unproven) == MAX_KINDS_A_PASS:
                message = f"a pass tries {MAX_KINDS_A_PASS:,} kinds of edit; the next goes on"
                raise UnsafeChangeError(TOO_MANY_KINDS, message)
            self._unproven.add(kind)
        return kind, known

    async def _need_for_rehearsal(self, edit: Edit, known: KindState) -> Rehearsal:
        if not edit.is_copy or known.is_rehearsed:
            return Rehearsal.NEEDLESS
        return await self._connection.call(lambda store: rehearsal_for(store, edit))

    async def _rehearse(self, edit: Edit, kind: Kind, known: KindState) -> None:
        need = await self._need_for_rehearsal(edit, known)
        is_wanted = need is not Rehearsal.NEEDLESS and self._rehearses
        result = await self._try_on_twin(edit, kind) if is_wanted else None
        if not result:
            _refuse_if_required(need, edit)
            return
        self.rehearsed.add(kind)
        known.quirks = result.quirks
        # Without the fields that had no effect it is another edit, with a rehearsal of its own.
        known.is_rehearsed = not result.refusal
        if result.refusal:
            known.refusals += (result.refusal,)
            self._count_failure(kind, result.refusal)
        _refuse_if_known_to_fail(known, edit)

    async def _try_on_twin(self, edit: Edit, kind: Kind) -> RehearsalResult | None:
        if self._failures[kind] == _MAX_FAILED_REHEARSALS:
            raise self._last_failure[kind].with_traceback(None)
        try:
            return await rehearse(self._connection, self._writer.provider, edit)
        except BucketError:
            raise
        except StoreError as error:
            await asyncio.sleep(0)  # A twin that a cancellation cut short tells nothing.
            # The error loses its class, since a NotFoundError would pass for the real object's.
            failure = UnsafeChangeError if isinstance(error, UnsafeChangeError) else StoreError
            on_twin = error.recast(failure, f"on a scratch twin: {error.message}")
            raise self._count_failure(kind, on_twin) from None

    def _count_failure(self, kind: Kind, error: StoreError) -> StoreError:
        self._failures[kind] += 1
        self._last_failure[kind] = error
        return error


def _refuse_if_known_to_fail(known: KindState, edit: Edit) -> None:
    for refusal in known.refusals:
        if not refusal.fields or any(change.field in refusal.fields for change in edit.changes):
            raise refusal.recast(partial(UnsafeChangeError, fields=refusal.fields))


def _refuse_if_required(need: Rehearsal, edit: Edit) -> None:
    """Called when there will be no rehearsal."""
    if need is not Rehearsal.REQUIRED:
        return
    advice = "that needs spec.rehearse and the right to delete"
    if edit.in_parts:
        why = "over 5 GiB it is copied in parts, which are rehearsed first"
        raise UnsafeChangeError(TOO_LARGE, f"{why}; {advice}")
    why = "this store harms some such objects, and a rehearsal tells which"
    raise UnsafeChangeError(UNSAFE_STORE, f"{why}; {advice}")
