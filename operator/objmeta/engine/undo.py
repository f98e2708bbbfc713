"""Puts back what a journal says was changed, where nobody has changed it since."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from objmeta.engine.connection import Connection, CredentialSource, Runtime
from objmeta.engine.fixing.corrector import Corrector
from objmeta.engine.fixing.decision import Decision
from objmeta.engine.fixing.object_fixer import ObjectFixer
from objmeta.engine.gates import WriteGate
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.pacing import Pacer
from objmeta.engine.records import Histories, Record
from objmeta.engine.released.watcher import Watcher, WatcherGate
from objmeta.engine.replay import CHANGED_SINCE, Replay
from objmeta.engine.run_state import RunState
from objmeta.engine.writer import Writer
from objmeta.policy.fields import TAGS, Change, Fields
from objmeta.policy.intent import same_value
from objmeta.policy.models import Policy
from objmeta.policy.providers import Provider
from objmeta.stores.errors import BucketError
from objmeta.stores.protocol import COPY_ATTRIBUTES, NO_EXTRAS, WITH_TAGS, ObjectState


class Undo:
    """Takes back one policy's journalled changes, with the same checks as any other edit."""

    def __init__(
        self,
        policy: Policy,
        records: Iterable[Record] | Histories,
        credentials: CredentialSource,
        runtime: Runtime,
        *,
        dry_run: bool,
        on_result: Callable[[Result], None],
        watcher: Watcher | None = None,
        gates: Sequence[WriteGate] = (),
    ) -> None:
        """`watcher` is the older, released interface for a gate, and is wrapped in one."""
        spec = policy.spec
        self._provider = spec.provider
        self._histories = records if isinstance(records, Histories) else Histories(records)
        pacer = Pacer(spec.limits, runtime.budget)
        connection = Connection(spec.bucket, credentials, runtime, pacer)
        run = RunState()
        corrector = Corrector(
            connection,
            Writer(connection, spec.provider, None, brake=run.breaker),
            run,
            gates=[*gates, WatcherGate(watcher)] if watcher else gates,
            dry_run=dry_run,
            rehearses=spec.rehearse,
        )
        self._fixer = ObjectFixer(connection, corrector, run)
        self._replay = Replay(self._fixer, pacer, on_result)

    def tally(self) -> Tally:
        return self._replay.tally

    async def run(self) -> Tally:
        """Restores every object. Raises BucketError if the journal is of another store."""
        here = await self._fixer.connection.call(lambda store: store.locate())
        if elsewhere := self._histories.locations - {here, None}:
            raise BucketError(
                "OtherStore",
                f"the journal is of {elsewhere.pop()}, but the policy leads to {here}; "
                "if that is the same bucket, add --any-endpoint",
            )
        return await self._replay.run(self._histories.by_object(), self._restore)

    async def _restore(self, history: list[Record]) -> Result:
        entry = history[0].entry
        has_tags = any(c.field.startswith(TAGS) for record in history for c in record.changes)
        extras = WITH_TAGS if has_tags else NO_EXTRAS
        if _unconfirmed_passes(history):
            extras = extras | {COPY_ATTRIBUTES}
        result = await self._fixer.fix(entry, extras, partial(rewind, history, self._provider))
        return result or Result(entry.key, Outcome.SKIPPED, (), "Deleted", "the object is gone")


def rewind(history: Sequence[Record], provider: Provider, state: ObjectState) -> Decision:
    """Undoes the records in memory, newest first, so that the object takes one edit.

    A record comes before its write, which may never have been sent, or only in part. So a
    field that still holds its old value is as expected as one that holds the new.
    """
    shown = state.values
    fields = state.values  # Each access builds a new dict, and this one is rewound.
    # A write that is a copy can change the ETag, so the same content may have had several.
    etags = {state.etag}
    for record in reversed(history):
        if record.new_etag in etags:
            etags.add(record.etag)
    relevant = [record for record in history if record.etag in etags]
    if not relevant:
        return _refusal("ContentChanged", "the object was uploaded again since")
    unconfirmed = _unconfirmed_passes(relevant)
    undone: set[str] = set()
    for record in reversed(relevant):
        # If undoing a newer record leaves a value that this record neither found nor wrote, the
        # same bytes were uploaded again between the two. The older records then do not apply.
        if any(
            field in undone
            and not any(same_value(field, fields.get(field), each, provider) for each in values)
            for field, *values in record.changes
        ):
            break
        undone.update(change.field for change in record.changes)
        if record.pass_id in unconfirmed and _has_landed(record, fields, provider):
            for name, value in record.carried.items():
                if name.startswith(state.restorable):
                    fields.setdefault(name, value)
        for field, before, after in record.changes:
            if same_value(field, fields.get(field), after, provider):
                if before is None:
                    fields.pop(field, None)
                else:
                    fields[field] = before
            elif not same_value(field, fields.get(field), before, provider):
                return _refusal(CHANGED_SINCE, f"{field} no longer holds what was written")
    changes = [
        Change(name, shown.get(name), fields.get(name))
        for name in sorted(fields.keys() | shown.keys())
        if shown.get(name) != fields.get(name)
    ]
    return Decision(changes, {change.field for change in changes}.__contains__)


def _unconfirmed_passes(history: Sequence[Record]) -> set[str]:
    """Returns the passes for which no read has confirmed that the write kept tags and locks.

    After any other pass, a missing tag or lock was removed on purpose, and is not put back.
    """
    confirmed = {record.pass_id for record in history if record.is_intact}
    return {record.pass_id for record in history if record.carried} - confirmed


def _has_landed(record: Record, fields: Fields, provider: Provider) -> bool:
    """Whether any of the record's changes, other than of tags, shows in `fields`."""
    return any(
        same_value(field, fields.get(field), after, provider)
        for field, _, after in record.changes
        if not field.startswith(TAGS)
    )


def _refusal(reason: str, message: str) -> Decision:
    return Decision([], lambda _: False, objection=(reason, message))
