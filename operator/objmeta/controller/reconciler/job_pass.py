"""A full pass as a Job, which ends as the same pass in one process would."""

import time
from dataclasses import replace

from objmeta.cdn.backlog import Backlog
from objmeta.controller.job_manifest import job_name
from objmeta.controller.jobs import JobResult, Jobs
from objmeta.controller.reconciler import events
from objmeta.controller.reconciler.passes import Passes
from objmeta.controller.reconciler.planning import is_job_outdated
from objmeta.controller.reconciler.purges import STORED_BYTES
from objmeta.controller.reconciler.state import PolicyState
from objmeta.controller.resource import Resource
from objmeta.controller.services import Services
from objmeta.engine.claims.claim_state import AccessResult, access_result_of_pass
from objmeta.engine.memory.cache import CacheEvent, Surveyed
from objmeta.engine.outcomes import FIELD_LOST, Outcome, Tally
from objmeta.engine.reports import log_result
from objmeta.stores.errors import BucketError, SpecError, StoreError


class JobPass:
    def __init__(self, resource: Resource, state: PolicyState, services: Services) -> None:
        self._resource, self._state, self._claims = resource, state, services.runtime.claims
        self._jobs = services.jobs and Jobs(
            services.kube, services.jobs, resource, services.identities
        )
        self._named: set[str] = set()

    def is_due(self, passes: Passes) -> bool:
        status, spec = self._state.status, passes.claim.policy.spec
        assert status.schedule
        is_begun = status.schedule.is_surveyed or (status.progress and status.progress.checkpoint)
        is_worth_it = spec.parallelism > 1 and not (spec.named_objects or is_begun)
        return bool(self._jobs and (self._state.job or is_worth_it))

    async def run(self, passes: Passes) -> Tally:
        state = self._state
        while not (result := await self._run_job(passes)):
            if state.brake.is_on:
                raise BucketError(FIELD_LOST, "a write harmed an object")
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
            stalls = isinstance(loss, SpecError) or state.memory.note_loss(time.time())
            state.brake.is_on = True
            state.brake.error = SpecError(loss.reason, loss.message) if stalls else loss
        await self._tell_rivals()  # before the status stops naming the Job
        written = result.written if is_complete else None
        slots = result.unsettled_slots if is_complete else None
        state.send(events.JobEnded(kept, result.changes_left, slots, written))

    async def _run_job(self, passes: Passes) -> JobResult | None:
        """None if it had to be stopped: for a new rival, or after a loss among notified keys."""
        state, jobs = self._state, self._jobs
        assert jobs

        async def report(result: JobResult) -> None:
            self._name_losses(result)
            message = f"the Job {state.job} has finished {result.done} of {result.total} shards"
            progress = passes.progress_of(result.tally, state.job)
            state.send(events.Checkpointed(progress, message, result.tally))
            await state.save()

        def goes_on() -> bool:
            return not (state.brake.is_on or is_job_outdated(state.status, state.inputs))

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

    async def _launch(self, jobs: Jobs, passes: Passes) -> None:
        state, claim, name = self._state, passes.claim, job_name(self._resource)
        surveys: list[Surveyed] = []

        def send(event: CacheEvent) -> None:
            """The survey holds only as long as there is a Job to make it true."""
            surveys.append(event) if isinstance(event, Surveyed) else state.send(event)

        # Listed first, so that whatever is uploaded while the shards run counts as new.
        survey = passes.new_pass(replace(passes.options(), send=send))
        cuts = await survey.survey(jobs.shards_for(claim.policy))
        await jobs.await_turn(claim, self._claims)
        changes = state.changes_left
        spec, whole = claim.policy.spec, Backlog((), claim.rulebook.prefixes())
        purges = whole.to_store(STORED_BYTES) if spec.cdn and spec.writes else None
        state.send(events.JobStarted(name, passes.request, surveys[0], purges))
        await state.save()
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
                self._state.send(events.LossSeen(harmed))
