"""Runs a full pass as a Job, so that it ends as the same pass in one process would."""

from typing import TYPE_CHECKING

from objmeta.controller.resource import Resource
from objmeta.controller.services import Services
from objmeta.controller.sharding.client import JobResult, Jobs
from objmeta.controller.sharding.manifest import job_name
from objmeta.engine.claims.claim_state import AccessResult, access_result_of_pass
from objmeta.engine.outcomes import Outcome, Tally
from objmeta.engine.reports import log_result
from objmeta.engine.run_state import Loss
from objmeta.stores.errors import SpecError, StoreError

if TYPE_CHECKING:  # The reconciler imports this module.
    from objmeta.controller.reconciler.passes import Passes
    from objmeta.controller.reconciler.state import PolicyState


class JobPass:
    """Runs a policy's full passes as Jobs, and keeps the policy's state in step with them."""

    def __init__(self, resource: Resource, state: "PolicyState", services: Services) -> None:
        self._resource = resource
        self._state = state
        self._claims = services.runtime.claims
        self._jobs = services.jobs and Jobs(
            services.kube, services.jobs, resource, services.identities
        )
        self._reported_keys: set[str] = set()

    def is_due(self, passes: "Passes") -> bool:
        """Whether the pass is for a Job: one is running, or a parallel full pass is to begin."""
        status = self._state.status
        spec = passes.claim.policy.spec
        assert status.schedule
        is_begun = status.schedule.is_surveyed or (status.progress and status.progress.checkpoint)
        is_worth_it = spec.parallelism > 1 and not (spec.named_objects or is_begun)
        return bool(self._jobs and (self._state.job or is_worth_it))

    async def run(self, passes: "Passes") -> Tally:
        """Runs Jobs until one is complete, and returns the tally of the pass."""
        state = self._state
        while not (result := await self._run_job(passes)):
            if state.breaker.is_open:
                raise state.breaker.cause
        tally = result.tally
        corrected = result.tally.counts[Outcome.CORRECTED]
        passes.on_correction(corrected)
        passes.claim.note(access_result_of_pass(tally))
        if tally.counts[Outcome.DRIFTED] and state.changes_left and passes.claim.policy.spec.writes:
            # Each pod had an equal share of maxChanges, and some had more to do than others.
            # A pass in this process spends what the others have left.
            tally = await passes.run(None)
            # This second pass has counted the Job's corrections as in sync.
            corrected = min(corrected, tally.counts[Outcome.IN_SYNC])
            tally.counts.update({Outcome.IN_SYNC: -corrected, Outcome.CORRECTED: corrected})
        return tally

    async def stop(self, *, is_complete: bool = False) -> None:
        """Stops the policy's Job, and returns when no pod writes any more.

        A Job that has ended by itself is kept. `is_complete` says that every shard has finished.
        """
        state = self._state
        name = self._state.job
        schedule = state.status.schedule
        assert schedule
        kept = await self._jobs.stop(name, schedule.kept_job) if self._jobs else None
        if not name:
            return
        result = self._jobs.take_result(name) if self._jobs else JobResult(Tally(), 0, 0, 0)
        self._report_losses(result)
        if loss := result.loss:
            # A pod stalls only for the first write of a kind.
            state.stop_after_loss(
                loss.message, Loss.SURE if isinstance(loss, SpecError) else Loss.LIKELY
            )
        await self._tell_rivals()  # This must come before the status stops naming the Job.
        written = result.written if is_complete else None
        slots = result.unsettled_slots if is_complete else None
        state.end_job(kept, result.changes_left, slots, written)

    async def _run_job(self, passes: "Passes") -> JobResult | None:
        """Launches a Job, or takes up the running one, and follows it to its end.

        Returns None if the Job had to be stopped: for a new rival, or after a loss among notified
        keys.
        """
        state = self._state
        jobs = self._jobs
        assert jobs

        async def report(result: JobResult) -> None:
            self._report_losses(result)
            message = f"the Job {state.job} has finished {result.done} of {result.total} shards"
            progress = passes.progress_of(result.tally, state.job)
            state.checkpoint(progress, message, result.tally)
            await state.persist()

        def goes_on() -> bool:
            return not (state.breaker.is_open or state.is_job_outdated)

        try:
            if state.job:
                # The policy's credentials worked when the Job was made.
                passes.claim.note(AccessResult.READ)
            else:
                await self._launch(jobs, passes)
            assert state.job
            result = await jobs.follow(state.job, report, passes.claim.policy, goes_on)
        except StoreError:
            if state.job:
                await self.stop()
            raise
        is_complete = result.done == result.total
        await self.stop(is_complete=is_complete)
        return result if is_complete else None

    async def _launch(self, jobs: Jobs, passes: "Passes") -> None:
        state = self._state
        claim = passes.claim
        name = job_name(self._resource)
        # The listing comes first, so that whatever is uploaded while the pods run counts as new.
        listed, cuts = await passes.new_pass().list_for_job(jobs.shards_for(claim.policy))
        await jobs.await_turn(claim, self._claims)
        changes = state.changes_left
        # The Job's name is saved before the Job is made, so that a successor can find it.
        state.start_job(name, passes.request, listed)
        await state.persist()
        await self._tell_rivals()
        await jobs.launch(name, claim, self._claims, changes, cuts, state.pass_id)

    async def _tell_rivals(self) -> None:
        """Tells the rivals that any key may be written, in a way that outlasts a crash."""
        if (claim := self._state.claim) and claim.policy.spec.writes:
            await self._claims.before_write(claim, None)

    def _report_losses(self, result: JobResult) -> None:
        """Logs and reports each harmed object once, since a pod's log is deleted with the pod."""
        for harmed in result.harmed:
            if harmed.key not in self._reported_keys:
                self._reported_keys.add(harmed.key)
                log_result(str(self._resource), harmed)
                self._state.report_loss(harmed)
