"""Puts back what a journal says was changed, where nobody has changed it since."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from objmeta.engine.connection import Connection, CredentialSource, Runtime
from objmeta.engine.fixer import Decision, Fixer
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.pacing import Gate, Pacer
from objmeta.engine.records import Record
from objmeta.engine.tasks import task_group
from objmeta.engine.writer import Writer
from objmeta.policy.fields import TAGS, Change, Fields, with_changes
from objmeta.policy.intent import same_value
from objmeta.policy.models import Policy
from objmeta.policy.providers import Provider
from objmeta.stores.errors import BucketError
from objmeta.stores.protocol import BELONGINGS, NO_EXTRAS, WITH_TAGS, Entry, ObjectState


class Undo:
    def __init__(
        self,
        policy: Policy,
        records: Iterable[Record],
        credentials: CredentialSource,
        runtime: Runtime,
        *,
        dry_run: bool,
        on_result: Callable[[Result], None],
    ) -> None:
        spec = policy.spec
        self._provider = spec.provider
        self._on_result = on_result
        self._histories: dict[Entry, list[Record]] = defaultdict(list)
        for record in sorted(records, key=lambda each: each.pass_id):
            self._histories[Entry(record.key, version_id=record.version_id)].append(record)
        pacer = Pacer(spec.limits, runtime.budget)
        connection = Connection(spec.bucket, credentials, runtime, pacer)
        writer = Writer(connection, spec.provider, None)
        self._fixer = Fixer(connection, writer, dry_run, rehearses=spec.rehearse)
        self._under_way = Gate(pacer.concurrency)
        self._tally = Tally()

    def tally(self) -> Tally:
        return self._tally

    async def run(self) -> Tally:
        here = await self._fixer.connection.call(lambda store: store.locate())
        written_at = {record.location for history in self._histories.values() for record in history}
        if elsewhere := written_at - {here, None}:
            raise BucketError(
                "OtherStore",
                f"the journal is of {elsewhere.pop()}, but the policy leads to {here}; "
                "if that is the same bucket, add --any-endpoint",
            )
        async with task_group() as tasks:
            for entry, history in self._histories.items():
                await self._under_way.enter()
                if self._fixer.stop:
                    break
                tasks.create_task(self._restore(entry, history))
        if self._fixer.stop:
            raise self._fixer.stop
        return self._tally

    async def _restore(self, entry: Entry, history: list[Record]) -> None:
        has_tags = any(c.field.startswith(TAGS) for record in history for c in record.changes)
        extras = WITH_TAGS if has_tags else NO_EXTRAS
        extras |= {BELONGINGS} if _unconfirmed(history) else NO_EXTRAS
        result = await self._fixer.fix(entry, extras, partial(rewind, history, self._provider))
        result = result or Result(entry.key, Outcome.SKIPPED, (), "Deleted", "the object is gone")
        self._tally.add(result)
        if result.outcome is not Outcome.IN_SYNC:
            self._on_result(result)
        self._under_way.leave()


def rewind(history: Sequence[Record], provider: Provider, state: ObjectState) -> Decision:
    """Undoes the records in memory, newest first, so that the object takes one edit.

    A record comes before its write, which may never have been sent, or only in part. So a
    field that still holds its old value is as expected as one that holds the new.
    """
    shown = fields = state.values
    # Where writes are copies, one content goes by several ETags.
    etags = {state.etag}
    for record in reversed(history):
        if record.new_etag in etags:
            etags.add(record.etag)
    relevant = [record for record in history if record.etag in etags]
    if not relevant:
        return _refusal("ContentChanged", "the object was uploaded again since")
    unconfirmed, undone = _unconfirmed(relevant), set[str]()
    for record in reversed(relevant):
        # Under a newer record, what fits neither value was an upload of the same bytes.
        if any(
            field in undone
            and not any(same_value(field, fields.get(field), each, provider) for each in values)
            for field, *values in record.changes
        ):
            break
        undone.update(change.field for change in record.changes)
        if record in unconfirmed and _has_landed(record, fields, provider):
            dropped = {n: v for n, v in record.carried.items() if n.startswith(state.restorable)}
            fields = dropped | fields
        for field, before, after in record.changes:
            if same_value(field, fields.get(field), after, provider):
                fields = with_changes(fields, [Change(field, after, before)])
            elif not same_value(field, fields.get(field), before, provider):
                return _refusal("ChangedSince", f"{field} no longer holds what was written")
    changes = [
        Change(name, shown.get(name), fields.get(name))
        for name in sorted(fields.keys() | shown.keys())
        if shown.get(name) != fields.get(name)
    ]
    return Decision(changes, {change.field for change in changes}.__contains__)


def _unconfirmed(history: Sequence[Record]) -> list[Record]:
    """Those whose write no read has shown to keep the tags and locks.

    After any other, a missing one was removed on purpose, and stays so.
    """
    confirmed = {record.pass_id for record in history if record.is_intact}
    return [record for record in history if record.carried and record.pass_id not in confirmed]


def _has_landed(record: Record, fields: Fields, provider: Provider) -> bool:
    return any(
        same_value(field, fields.get(field), after, provider)
        for field, _, after in record.changes
        if not field.startswith(TAGS)
    )


def _refusal(reason: str, message: str) -> Decision:
    return Decision([], lambda _: False, objection=(reason, message))
