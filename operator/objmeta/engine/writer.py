"""Carries out one object's edit: journal, write, read again, and believe only the read."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from objmeta.engine.connection import MAX_ATTEMPTS, Connection
from objmeta.engine.journal import Journal
from objmeta.engine.outcomes import CONCURRENT_UPLOAD, FIELD_LOST
from objmeta.policy.fields import Change
from objmeta.policy.intent import same_value
from objmeta.policy.providers import Provider
from objmeta.stores.errors import BucketError, NotFoundError, StoreError, TransientError
from objmeta.stores.protocol import Edit, ObjectState, Receipt

NOT_CONVERGING = "NotConverging"
# If the journal takes longer than this many seconds, the object is read again before the write.
_FRESH_FOR = 1.0


class NotConvergingError(StoreError):
    def __init__(self, message: str, state: ObjectState) -> None:
        super().__init__(NOT_CONVERGING, message)
        self.state = state


class RefusedError(StoreError):
    """The store refused the edit, and a read shows that nothing has changed."""


class Writer:
    def __init__(self, connection: Connection, provider: Provider, journal: Journal | None) -> None:
        self._connection = connection
        self._provider = provider
        self._journal = journal

    async def prepare(self, edit: Edit) -> None:
        await self._connection.call(lambda store: store.prepare(edit))

    async def carry_out(self, edit: Edit) -> ObjectState:
        """The state in which a read confirmed every change. Raises StoreError otherwise."""
        recorded: set[Change] = set()
        failures, is_partly_done = 0, False
        while True:
            answer = await self._write(edit, recorded)
            if isinstance(answer, TransientError):
                failures += 1
                await self._connection.pause(answer, failures)
            after = await self._read_again(edit.state)
            remaining = self._unconfirmed(edit, after)
            try:
                await self._judge(edit, answer, after, remaining)
            except RefusedError as error:
                raise (
                    StoreError(error.reason, error.message) if is_partly_done else error
                ) from None
            if len(remaining) < len(edit.changes):
                failures, is_partly_done = 0, True  # Each step has its own attempts.
            if not remaining:
                return after
            if isinstance(answer, TransientError) and failures == MAX_ATTEMPTS:
                raise answer
            edit = replace(edit, state=after, changes=remaining)
            await self.prepare(edit)

    async def _write(self, edit: Edit, recorded: set[Change]) -> Receipt | StoreError:
        """An error proves nothing either: the write may have been done, or lost to an upload."""
        if self._journal and not recorded.issuperset(edit.changes):
            started = time.monotonic()
            await self._journal.record(edit.state, edit.changes)
            recorded.update(edit.changes)
            if time.monotonic() - started > _FRESH_FOR:
                return TransientError("SlowJournal", "the journal is too slow to write safely")
        try:
            return await self._connection.attempt(lambda store: store.write(edit))
        except BucketError:
            raise
        except StoreError as error:
            return error

    async def _read_again(self, state: ObjectState) -> ObjectState:
        try:
            return await self._connection.call(lambda store: store.read(state.entry, state.extras))
        except (BucketError, NotFoundError):
            raise
        except StoreError as error:
            message = f"a write was sent, and cannot be verified: {error.message}"
            raise type(error)(error.reason, message) from None

    def _unconfirmed(self, edit: Edit, after: ObjectState) -> list[Change]:
        return [
            Change(field, after.fields.get(field), wanted)
            for field, _, wanted in edit.changes
            if not same_value(field, after.fields.get(field), wanted, self._provider)
        ]

    async def _judge(
        self, edit: Edit, answer: Receipt | StoreError, after: ObjectState, remaining: list[Change]
    ) -> None:
        """Raises unless the edit is done, or worth another step."""
        before = edit.state
        receipt = answer if isinstance(answer, Receipt) else Receipt()
        advanced = len(remaining) < len(edit.changes)
        raced = partial(
            StoreError,
            CONCURRENT_UPLOAD,
            "the object was uploaded again while it was being edited; check its metadata",
        )
        if receipt.overtaken:
            raise raced()
        if after.etag != before.etag:
            # When a copy's reply is lost, its new ETag is known only by the changes it bears.
            is_our_copy = after.etag == receipt.etag or (
                self._provider.edits_by_copy
                and isinstance(answer, TransientError)
                and not remaining
                and after.size == before.size
            )
            if not is_our_copy:
                raise raced()
            if self._journal:
                await self._journal.record(before, (), new_etag=after.etag)
        # The same bytes can be uploaded again, and then only the version tells.
        superseded = after.version != (receipt.version or before.version)
        if (isinstance(answer, Receipt) or advanced) and (lost := self._side_effects(edit, after)):
            raise raced() if superseded else StoreError(FIELD_LOST, lost)
        if (
            not remaining
            or isinstance(answer, TransientError)
            or (advanced and not receipt.complete)
        ):
            return
        if isinstance(answer, StoreError):
            raise raced() if superseded else RefusedError(answer.reason, answer.message)
        raise NotConvergingError(await self._explain(remaining), after)

    async def _explain(self, remaining: Sequence[Change]) -> str:
        names = ", ".join(change.field for change in remaining)
        hint = (await self._connection.store()).hint(remaining)
        return f"the store accepted the write, but does not show {names} as declared" + (
            f": {hint}" if hint else ""
        )

    def _side_effects(self, edit: Edit, after: ObjectState) -> str | None:
        """What differs although the edit was not about it: lost, altered or gained."""
        changed = {change.field for change in edit.changes}
        old, new = edit.state.fields | edit.state.kept, after.fields | after.kept
        effects = [
            f"{name} (was {old[name]!r})" if name in old else f"{name} (was absent)"
            for name in sorted((old.keys() | new.keys()) - changed)
            if not name.startswith(after.unreadable)
            and new.get(name) != old.get(name)
            and (
                name in old or (new[name] and not same_value(name, new[name], None, self._provider))
            )
        ]
        return (
            f"after the write, other fields differ too: {', '.join(effects)}" if effects else None
        )
