"""A pass over the objects of a saved plan. The rules decide as ever, and the plan only narrows."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from io import BytesIO

from objmeta.engine.claims import Claim
from objmeta.engine.claims.claim_state import access_result_of, access_result_of_pass
from objmeta.engine.connection import CredentialSource, Runtime
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.plans.steps import NOT_PLANNED, PlannedEdit, confine
from objmeta.engine.records import parse_records
from objmeta.engine.replay import CHANGED_SINCE, Replay
from objmeta.engine.spool import Spool
from objmeta.engine.syncer import PassOptions, Subject, Syncer
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import Entry


class Copies:
    """A journal's sink that notes new ETags: one policy's copy is no upload to the next."""

    def __init__(self) -> None:
        self._etags: Spool[tuple[str, str]] = Spool()

    async def __call__(self, content: bytes) -> None:
        for record in parse_records(BytesIO(content), "journal"):
            if record.new_etag:
                self._etags.add(record.entry, (record.etag, record.new_etag))

    def of(self, step: PlannedEdit) -> set[str]:
        etags = {step.etag}
        for old, new in self._etags.of(step.entry):
            if old in etags:
                etags.add(new)
        return etags


class PlannedPass:
    def __init__(
        self,
        claim: Claim,
        credentials: CredentialSource,
        runtime: Runtime,
        options: PassOptions,
        steps: Iterable[PlannedEdit],
        copies: Copies | None = None,  # shared by the policies of one bucket
    ) -> None:
        self._claim, self._copies = claim, copies
        self._steps = (s for s in steps if not options.shard or options.shard.owns(s.entry.key))
        named = claim.policy.spec.named_objects
        self._named = {Entry(name.key, version_id=name.version_id) for name in named}
        sinks = [*options.journal_sinks, *([copies] if copies else ())]
        own = replace(options, on_result=None, journal_sinks=sinks)
        self._syncer = syncer = Syncer(claim, credentials, runtime, own)
        self._replay = Replay(syncer.fixer, syncer.pacer, options.on_result or (lambda _: None))

    def tally(self) -> Tally:
        return self._replay.tally

    async def run(self) -> Tally:
        try:
            await self._syncer.locate()
            tally = await self._replay.run(self._steps, self._take)
        except StoreError as error:
            self._claim.note(access_result_of(error))
            raise
        self._claim.note(access_result_of_pass(tally))
        return tally

    async def _take(self, step: PlannedEdit) -> Result:
        entry, rulebook = step.entry, self._claim.rulebook
        intent = rulebook.intent(entry.key, step.size)
        if not intent or (
            entry not in self._named if self._named else entry.version_id is not None
        ):
            message = "the policy does not select this object"
            return Result(entry.key, Outcome.SKIPPED, (), NOT_PLANNED, message)
        copies = self._copies.of(step) if self._copies else ()
        subject = Subject(step.size, intent, partial(confine, step, copies, intent.provider))
        if result := await self._syncer.sync(entry, subject):
            self.tally().usage.matched.update(subject.intent.rules)
            return result
        message = "the object is gone, or of a size that no rule matches"
        return Result(entry.key, Outcome.SKIPPED, (), CHANGED_SINCE, message)
