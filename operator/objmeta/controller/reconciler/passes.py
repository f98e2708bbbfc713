"""Sets up and runs the passes of one generation of a policy, in the operator's own process."""

import asyncio
import contextlib
import logging
import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from objmeta.controller.credentials import credentials_of
from objmeta.controller.kube import KubeError
from objmeta.controller.reconciler import work_queue
from objmeta.controller.reconciler.purges import PurgeGate
from objmeta.controller.reconciler.state import PolicyState
from objmeta.controller.resource import SupersededError
from objmeta.controller.services import Services
from objmeta.engine.claims import Claim
from objmeta.engine.journal import new_pass_id
from objmeta.engine.outcomes import INTERRUPTED, Outcome, Result, Tally
from objmeta.engine.pacing import Observer, Pacer
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.passes import Pass
from objmeta.engine.progress import Checkpoint
from objmeta.engine.reports import log_result, summary, to_report, to_tally
from objmeta.engine.syncer import Syncer
from objmeta.engine.tasks import task_group
from objmeta.policy.fields import quoted, unquoted
from objmeta.policy.status import Progress
from objmeta.stores.errors import BucketError, StoreError

CHECKPOINT_EVERY = 3.0
# A checkpoint goes through the whole cache, so the pause is a second for every this many records.
_RECORDS_A_SECOND = 100_000
# All passes share this rate. With more, a new policy's status would queue behind their checkpoints.
_CHECKPOINTS_A_SECOND = 2

log = logging.getLogger(__name__)


@contextlib.contextmanager
def as_store_errors(policy: str) -> Iterator[None]:
    """Turns unexpected exceptions into store errors, so that a bug stops only one policy's work."""
    try:
        yield
    except (StoreError, SupersededError):
        raise
    except KubeError as error:
        raise BucketError("ApiServer", str(error)) from None
    except Exception as error:
        log.exception("the pass crashed", extra={"policy": policy})
        message = f"a fault in objmeta ({type(error).__name__}); the operator's log has more"
        raise BucketError("InternalError", message) from None


class Passes:
    """Makes the passes and syncers of one generation, and reports their results to the state."""

    def __init__(
        self, state: PolicyState, claim: Claim, services: Services, on_request: Observer
    ) -> None:
        self.state = state
        self.claim = claim
        self.services = services
        self.name = claim.policy.name
        self.pacer = Pacer(claim.policy.spec.limits, services.runtime.budget, on_request)
        self.on_correction: Callable[[int], None] = state.metrics.corrected
        self._credentials = partial(credentials_of, services, claim.policy)
        self._id_without_pass = new_pass_id()
        self.begin(None)

    def begin(self, request: str | None) -> None:
        """Forgets the last pass. `request` is the reconcile request that the next one handles."""
        self.request = request
        self._pass: Pass | None = None
        self._failed: list[Result] = []

    def new_pass(self, settings: PassSettings | None = None) -> Pass:
        settings = settings or self.settings()
        return Pass(self.claim, self._credentials, self.services.runtime, settings, self.state)

    def new_syncer(self) -> Syncer:
        """Makes a syncer for the keys of the work queue."""
        settings = self.settings(is_for_pass=False)
        syncer = Syncer(self.claim, self._credentials, self.services.runtime, settings, self.state)
        # Refusals of a few notified keys say nothing of the rest of the bucket.
        syncer.fixer.failures.any_succeeded = True
        return syncer

    def settings(self, *, is_for_pass: bool = True) -> PassSettings:
        """The settings for a pass, or else for the syncer of the work queue."""
        state = self.state
        return PassSettings(
            pass_id=state.pass_id or self._id_without_pass,
            on_result=self._report,
            pacer=self.pacer,
            gates=[PurgeGate(state.purges, state, is_of_pass=is_for_pass)]
            if state.purges.queues
            else (),
        )

    def tally(self) -> Tally:
        """The tally of the pass that last ran in this process, whether or not it has finished."""
        return self._pass.tally() if self._pass else Tally()

    def progress(self) -> Progress | None:
        """Where a restart would resume the last pass. It is None if no pass has started."""
        if not self._pass:
            return None
        checkpoint = self._pass.checkpoint()
        progress = self.progress_of(checkpoint.tally)
        progress.changes_made = checkpoint.changes_made
        if not self.claim.policy.spec.named_objects:
            progress.checkpoint = quoted(checkpoint.key) or None
        return progress

    def progress_of(self, tally: Tally, job: str | None = None) -> Progress:
        """Makes a `status.progress` from a tally, without a checkpoint."""
        generation = self.state.inputs.generation
        return Progress(
            **dict(to_report(tally)), generation=generation, request=self.request, job=job
        )

    def retry_keys(self, tally: Tally) -> list[str] | None:
        """The keys to retry, percent-encoded, or None if only another pass can retry them.

        That is so if the failures are not all known, are too many for a status, or may be of
        specific versions.
        """
        # Only the findings name the failures of a Job, or of a pass before it was resumed.
        # A key with a backslash is left out, since it may have been escaped there.
        found = (f for f in tally.findings if f.outcome is Outcome.FAILED and "\\" not in f.key)
        failed = {each.key: each for each in (*found, *self._failed)}
        keys = [key for key, result in failed.items() if result.is_retried]
        has_versions = any(name.version_id for name in self.claim.policy.spec.named_objects)
        if len(failed) != tally.counts[Outcome.FAILED] or (has_versions and keys):
            return None
        return work_queue.storable(keys)

    async def run(self, resumed: Progress | None) -> Tally:
        """Runs a pass and saves its checkpoints. `resumed` is an interrupted pass's progress."""
        await self.new_pass().recover()
        start = None
        if resumed and resumed.checkpoint:
            start = Checkpoint(unquoted(resumed.checkpoint), to_tally(resumed))
        else:
            self.state.rotate_if_due()
        self._pass = self.new_pass(
            replace(self.settings(), resume_from=start, on_result=self._note)
        )
        try:
            async with task_group() as tasks:
                reporting = tasks.create_task(self._keep_checkpoints())
                tally = await self._pass.run()
                reporting.cancel()
        except asyncio.CancelledError:
            self._checkpoint()
            raise
        return tally

    def _note(self, result: Result) -> None:
        """Called with each result of a pass. Remembers the keys that need another try."""
        if result.outcome is Outcome.FAILED and len(self._failed) <= 10 * work_queue.MOST_STORED:
            self._failed.append(result)
        elif result.retry_in is not None and result.version_id is None:
            self.state.postpone_key(result.key, result.retry_in)
        self._report(result)

    def _report(self, result: Result) -> None:
        """Logs a result of a pass or a worker, and passes on a correction or a loss."""
        log_result(self.name, result)
        if result.outcome is Outcome.CORRECTED:
            self.on_correction(1)
        elif result.needs_a_person or result.reason == INTERRUPTED:
            self.state.report_loss(result)

    def _checkpoint(self) -> None:
        if progress := self.progress():
            tally = self.tally()
            self.state.checkpoint(progress, f"so far {summary(tally)}", tally)

    async def _keep_checkpoints(self) -> None:
        while True:
            waited = 0.0
            jitter = random.uniform(1, 2)  # It makes passes that start together drift apart.
            while waited < self._between_checkpoints(jitter):
                await asyncio.sleep(CHECKPOINT_EVERY)
                waited += CHECKPOINT_EVERY
            self._checkpoint()
            await self.state.persist()

    def _between_checkpoints(self, jitter: float) -> float:
        """The seconds between checkpoints, which grow with the running passes and the cache."""
        for_all = jitter * self.services.runtime.budget.passes / _CHECKPOINTS_A_SECOND
        return max(CHECKPOINT_EVERY, for_all, len(self.state.cache) / _RECORDS_A_SECOND)
