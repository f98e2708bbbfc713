"""A full pass as a Job, which ends as the same pass in one process would."""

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
    def __init__(self, resource: Resource, state: "PolicyState", services: Services) -> None:
        self._resource, self._state, self._claims = resource, state, services.runtime.claims
        self._jobs = services.jobs and Jobs(
            services.kube, services.jobs, resource, services.identities
        )
        self._named: set[str] = set()

    def is_due(self, passes: "Passes") -> bool:
        status, spec = self._state.status, passes.claim.policy.spec
        assert status.schedule
        is_begun = status.schedule.is_surveyed or (status.progress and status.progress.checkpoint)
        is_worth_it = spec.parallelism > 1 and not (spec.named_objects or is_begun)
        return bool(self._jobs and (self._state.job or is_worth_it))

    async def run(self, passes: "Passes") -> Tally:
        state = self._state
        while not (result := await self._run_job(passes)):
            if state.breaker.is_open:
                raise state.breaker.cause
        tally, corrected = result.tally, result.tally.counts[Outcome.CORRECTED]
        passes.on_correction(corrected)
        passes.claim.note(access_result_of_pass(tally))
        if tally.counts[Outcome.DRIFTED] and state.changes_left and passes.claim.policy.spec.writes:
            # Each pod had an equal share of maxChanges, and some had more to do than others.
            tally = await passes.run(None)
            corrected = min(corrected, tally.counts[Outcome.IN_SYNC])
            tally.counts.update({Outcome.IN_SYNC: -corrected, Outcome.CORRECTED: corrected})
        return tally

    async def stop(self, *, is_complete: bool = False) -> None:
        """Returns when no pod of the policy writes. A Job that has ended by itself is kept."""
        state, name = self._state, self._state.job
        schedule = state.status.schedule
        assert schedule
        kept = await self._jobs.stop(name, schedule.kept_job) if self._jobs else None
        if not name:
            return
        result = self._jobs.take_result(name) if self._jobs else JobResult(Tally(), 0, 0, 0)
        self._name_losses(result)
        if loss := result.loss:
            # A pod stalls only for the first write of a kind.
            state.stop_after_loss(
                loss.message, Loss.SURE if isinstance(loss, SpecError) else Loss.LIKELY
            )
        await self._tell_rivals()  # before the status stops naming the Job
        written = result.written if is_complete else None
        slots = result.unsettled_slots if is_complete else None
        state.end_job(kept, result.changes_left, slots, written)

    async def _run_job(self, passes: "Passes") -> JobResult | None:
        """None if it had to be stopped: for a new rival, or after a loss among notified keys."""
        state, jobs = self._state, self._jobs
        assert jobs

        async def report(result: JobResult) -> None:
            self._name_losses(result)
            message = f"the Job {state.job} has finished {result.done} of {result.total} shards"
            progress = passes.progress_of(result.tally, state.job)
            state.checkpoint(progress, message, result.tally)
            await state.persist()

        def goes_on() -> bool:
            return not (state.breaker.is_open or state.is_job_outdated)

        try:
            if state.job:
                passes.claim.note(
                    AccessResult.READ
                )  # Its credentials worked when the Job was made.
            else:
                await self._launch(jobs, passes)
            assert state.job
            result = await jobs.follow(state.job, report, passes.claim.policy, goes_on)
        except StoreError:
            if state.job:
                await self.stop()
            raise
        await self.stop(is_complete=(is_complete := result.done == result.total))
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
        if (claim := self._state.claim) and claim.policy.spec.writes:
            await self._claims.before_write(claim, None)

    def _name_losses(self, result: JobResult) -> None:
        """A pod's log goes with the pod."""
        for harmed in result.harmed:
            if harmed.key not in self._named:
                self._named.add(harmed.key)
                log_result(str(self._resource), harmed)
                self._state.report_loss(harmed)
