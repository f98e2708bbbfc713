"""Runs a pass over the objects of a saved plan.

The rules decide the changes as in any pass, and the plan can only narrow them.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from io import BytesIO

from objmeta.engine.claims import Claim
from objmeta.engine.claims.claim_state import access_result_of, access_result_of_pass
from objmeta.engine.connection import CredentialSource, Runtime
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.plans.steps import NOT_PLANNED, PlannedEdit, confine
from objmeta.engine.records import parse_records
from objmeta.engine.replay import CHANGED_SINCE, Replay
from objmeta.engine.run_state import RunState
from objmeta.engine.spool import Spool
from objmeta.engine.syncer import Subject, Syncer
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import Entry


class Copies:
    """A journal sink that remembers the ETags which this run's copies have made.

    Without it, the next policy would mistake an earlier policy's copy for a new upload.
    """

    def __init__(self) -> None:
        self._etags: Spool[tuple[str, str]] = Spool()

    async def __call__(self, content: bytes) -> None:
        for record in parse_records(BytesIO(content), "journal"):
            if record.new_etag:
                self._etags.add(record.entry, (record.etag, record.new_etag))

    def of(self, step: PlannedEdit) -> set[str]:
        """Returns the ETag that the plan saw, and those that this run's copies have made of it."""
        etags = {step.etag}
        for old, new in self._etags.of(step.entry):
            if old in etags:
                etags.add(new)
        return etags


class PlannedPass:
    """Syncs the objects that a saved plan names, and makes only the changes that it showed."""

    def __init__(
        self,
        claim: Claim,
        credentials: CredentialSource,
        runtime: Runtime,
        settings: PassSettings,
        steps: Iterable[PlannedEdit],
        copies: Copies | None = None,
    ) -> None:
        """`copies` is shared by the policies of one bucket."""
        spec = claim.policy.spec
        shard = settings.shard
        self._claim = claim
        self._copies = copies
        self._steps = (step for step in steps if not shard or shard.owns(step.entry.key))
        self._named = {Entry(name.key, version_id=name.version_id) for name in spec.named_objects}
        sinks = [*settings.journal_sinks, *([copies] if copies else ())]
        own_settings = replace(settings, on_result=None, journal_sinks=sinks)
        run = RunState.for_one_run(spec.limits, dry_run=settings.dry_run)
        self._syncer = Syncer(claim, credentials, runtime, own_settings, run)
        on_result = settings.on_result or (lambda _: None)
        self._replay = Replay(self._syncer.fixer, self._syncer.pacer, on_result)

    def tally(self) -> Tally:
        return self._replay.tally

    async def run(self) -> Tally:
        try:
            await self._syncer.locate()
            tally = await self._replay.run(self._steps, self._apply_step)
        except StoreError as error:
            self._claim.note(access_result_of(error))
            raise
        self._claim.note(access_result_of_pass(tally))
        return tally

    async def _apply_step(self, step: PlannedEdit) -> Result:
        entry = step.entry
        intent = self._claim.rulebook.intent(entry.key, step.size)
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
