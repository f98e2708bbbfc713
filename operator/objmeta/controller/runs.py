"""The passes of one generation of a policy: here or in a Job, full or routine, new or resumed."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial
from urllib.parse import quote, unquote

from objmeta.controller.access import credentials_of
from objmeta.controller.changes import Changes
from objmeta.controller.job_manifest import job_name
from objmeta.controller.jobs import JobResult, Jobs
from objmeta.controller.planning import Action, Step, rotation_gap
from objmeta.controller.resource import Resource
from objmeta.controller.retries import Retries, after_retry
from objmeta.controller.services import Services
from objmeta.engine.brake import Brake
from objmeta.engine.claims import Claim
from objmeta.engine.journal import new_pass_id
from objmeta.engine.memory import SLOTS, Memory
from objmeta.engine.named_keys import NamedKeys
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.pacing import Observer, Pacer
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.progress import Checkpoint
from objmeta.engine.reports import summary, to_report, to_tally
from objmeta.engine.result_log import log_result
from objmeta.engine.standing import Evidence
from objmeta.engine.tasks import task_group
from objmeta.policy import units
from objmeta.policy.fields import to_bytes
from objmeta.policy.status import Counts, Progress, Report, Schedule, Status
from objmeta.stores.errors import AbsentCredentialsError, CredentialsError, StoreError

Publish = Callable[[Progress, str], Awaitable[None]]
CHECKPOINT_EVERY = 3.0
_RECORDS_A_SECOND = 100_000  # A checkpoint goes through all that are known, so it slows with them.
_CHECKPOINTS_A_SECOND = 2  # of all passes, or a new policy's status would queue behind them

log = logging.getLogger(__name__)


class Runs:
    """It keeps `status.schedule` up to date, and `save` stores the status."""

    def __init__(
        self,
        resource: Resource,
        claim: Claim,
        services: Services,
        on_request: Observer,
        publish: Publish,
        *,
        memory: Memory | None = None,
        on_correction: Callable[[int], None] | None = None,
        save: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self._resource = resource
        self._claim = claim
        self._services = services
        self._spec = claim.policy.spec
        self._jobs = services.jobs and Jobs(
            services.kube, services.jobs, resource, services.identities
        )
        self._memory = memory or Memory()
        self._pacer = Pacer(self._spec.limits, services.runtime.budget, on_request)
        self._on_correction = on_correction or (lambda count: None)
        self._publish = publish
        self._save = save
        self._status, self._schedule = Status(), Schedule()
        self._changes = Changes(self._spec, self._schedule, save)
        self._is_running = False
        self.brake = Brake()  # The reconciler puts a new one here, once the status tells the loss.
        self._request: str | None = None
        self._pass: Pass | None = None
        self._retries = Retries()
        self.seconds = 0.0  # that the last run took

    def take_up(self, status: Status) -> None:
        assert status.schedule
        self._status, self._schedule = status, status.schedule
        self._changes = Changes(self._spec, self._schedule, self._save)
        self.review_changes()
        claim, verified = self._claim, self._memory.verified
        if verified.awaits_listing and claim.policy.spec.mode == "Enforce":
            # Without a say, its fields were the others' to write, perhaps after its last save.
            rivals = self._services.runtime.claims.rivals(claim)
            lacked_say = not claim.holds or claim.policy.spec.suspend
            if lacked_say and any(claim.rulebook.may_share_objects(r.rulebook) for r in rivals):
                verified.clear()

    @property
    def note(self) -> str | None:
        """What the status should say of a `parallelism` that is not honoured."""
        wanted, settings = self._spec.parallelism, self._services.jobs
        if wanted > 1 and not settings:
            return "parallelism is ignored, as this installation has Jobs turned off"
        if settings and wanted > settings.max_parallelism:
            return f"parallelism is capped at {settings.max_parallelism} by this installation"
        return None

    def tally(self) -> Tally:
        """Of the pass or retry that last ran in this process, finished or not."""
        return self._pass.tally() if self._pass else Tally()

    def resumable_progress(self) -> Progress | None:
        """Where a restart would go on with the pass under way."""
        return self._progress(self._pass.checkpoint()) if self._pass else None

    def start_afresh(self) -> None:
        """For a person's request."""
        self._memory.verified.clear()
        self._memory.kinds.clear()
        self._changes.renew()
        self._schedule.is_surveyed = False

    def review_changes(self, *, is_idle: bool = False) -> None:
        """Those of a pass stay undated to its end, so that no pass has more than maxChanges."""
        if is_idle and not self._is_running:
            self._changes.allowance.release()
        self._changes.expire(now := time.time())
        if not (self._is_running or self._status.progress):
            self._changes.date(now)

    def stop_after_loss(self) -> None:
        """Among notified keys. It counts as a pass that has stopped."""
        schedule = self._schedule
        schedule.failures, schedule.retry_keys = schedule.failures + 1, []
        schedule.tried_at = time.time()

    def pass_over(self, keys: NamedKeys) -> Pass:
        """To run beside whatever else does, within the same limits and the same journal."""
        self.review_changes()
        pass_id = self._schedule.pass_id or new_pass_id()
        return self._pass_with(PassOptions(keys=keys, pass_id=pass_id, on_result=self._report))

    async def run(
        self, request: str | None, progress: Progress | None, step: Step | None = None
    ) -> Tally:
        """`progress` is that of an interrupted pass. Returns the counts for the whole bucket."""
        step = step or Step(Action.RESUME if progress else Action.FULL)
        schedule, started = self._schedule, time.time()
        self._request, self._pass, self._retries = request, None, Retries()
        if step.is_requested:
            self.start_afresh()
        if step.action in (Action.FULL, Action.ROUTINE) or not schedule.pass_id:
            schedule.pass_id = new_pass_id()
            schedule.missed_keys_at = None
            self._memory.refused.clear()
        self._changes.expire(started)
        self._is_running = True
        try:
            tally = await self._take(step.action, progress)
        except Exception as error:
            if isinstance(error, CredentialsError) and not isinstance(
                error, AbsentCredentialsError
            ):
                self._services.identities.forget(self._claim.policy)
            schedule.failures, schedule.retry_keys = schedule.failures + 1, []
            raise
        finally:
            schedule.tried_at = now = time.time()
            self._is_running = False
            self._changes.allowance.release()
            self._changes.date(now)
            self.seconds = now - started
        if step.action is Action.CHECK:
            return tally
        if step.action is not Action.RETRY:
            schedule.is_surveyed, schedule.pass_ended_at = True, now
        failed = (self.tally() if step.action is Action.RETRY else tally).counts[Outcome.FAILED]
        keys = self._retries.keys(failed, self._spec)
        schedule.retry_keys = keys or []
        schedule.failures = 0 if keys == [] else schedule.failures + 1
        return tally

    async def _take(self, action: Action, progress: Progress | None) -> Tally:
        if action is Action.CHECK:
            location = self._claim.location
            await self._new_pass().check_access()
            if location not in (None, self._claim.location):
                self._schedule.is_surveyed, self._schedule.pass_ended_at = False, 0
            return Tally()
        if action is Action.RETRY:
            keys = [_unquoted(key) for key in self._schedule.retry_keys]
            return after_retry(self._last_tally(), keys, await self._here(keys=keys))
        if self._jobs and progress and progress.job:
            return await self._in_job(self._jobs, adopted=progress.job)
        if self._jobs and action is Action.FULL and self._is_worth_sharding():
            return await self._in_job(self._jobs, adopted=None)
        await self._new_pass().recover()
        if progress and progress.checkpoint:
            self._retries.add_findings(tally := to_tally(progress))
            return await self._here(Checkpoint(_unquoted(progress.checkpoint), tally))
        if gap := rotation_gap(self._spec, self._schedule, now := time.time()):
            self._memory.verified.rotate(gap, units.seconds(self._spec.full_scan_interval))
            self._schedule.rotated_at = now
        return await self._here()

    def _is_worth_sharding(self) -> bool:
        return self._spec.parallelism > 1 and not self._spec.named_objects

    def _last_tally(self) -> Tally:
        status = self._status
        return to_tally(Report(objects=status.objects or Counts(), findings=status.findings or []))

    def _new_pass(self, resume_from: Checkpoint | None = None, keys: Sequence[str] = ()) -> Pass:
        options = PassOptions(
            resume_from=resume_from,
            pass_id=self._schedule.pass_id or new_pass_id(),
            on_result=self._note,
            keys=NamedKeys.of(keys) if keys else None,
            findings=self._last_tally().findings,
        )
        return self._pass_with(options)

    def _pass_with(self, options: PassOptions) -> Pass:
        options = replace(
            options,
            memory=self._memory,
            pacer=self._pacer,
            allowance=self._changes.allowance,
            brake=self.brake,
        )
        credentials = partial(credentials_of, self._services, self._claim.policy)
        return Pass(self._claim, credentials, self._services.runtime, options)

    def _note(self, result: Result) -> None:
        self._retries.add(result)
        self._report(result)

    def _report(self, result: Result) -> None:
        log_result(str(self._resource), result)
        if result.outcome is Outcome.CORRECTED:
            self._on_correction(1)

    async def _here(self, resume_from: Checkpoint | None = None, keys: Sequence[str] = ()) -> Tally:
        self._pass = running = self._new_pass(resume_from, keys)
        async with task_group() as tasks:
            # A retry is short, and no pass to go on with.
            reporting = None if keys else tasks.create_task(self._report_progress())
            tally = await running.run()
            if reporting:
                reporting.cancel()
        return tally

    async def _report_progress(self) -> None:
        while True:
            waited, luck = 0.0, random.uniform(1, 2)  # Passes that start together drift apart.
            while waited < self._between_checkpoints(luck):
                await asyncio.sleep(CHECKPOINT_EVERY)
                waited += CHECKPOINT_EVERY
            if progress := self.resumable_progress():
                await self._publish(progress, f"so far {summary(self.tally())}")

    def _between_checkpoints(self, luck: float) -> float:
        for_all = luck * self._services.runtime.budget.passes / _CHECKPOINTS_A_SECOND
        return max(CHECKPOINT_EVERY, for_all, len(self._memory.verified) / _RECORDS_A_SECOND)

    def _progress(self, checkpoint: Checkpoint, job: str | None = None) -> Progress:
        return Progress(
            **dict(to_report(checkpoint.tally)),
            generation=self._resource.generation,
            request=self._request,
            checkpoint=None
            if self._spec.named_objects
            else quote(to_bytes(checkpoint.key)) or None,
            changes_made=checkpoint.changes_made,
            job=job,
        )

    async def _in_job(self, jobs: Jobs, adopted: str | None) -> Tally:
        name = adopted or job_name(self._resource)
        claim, verified, schedule = self._claim, self._memory.verified, self._schedule
        claims, limit = self._services.runtime.claims, self._spec.limits.max_changes
        allowance = self._changes.allowance
        used = self._status.progress.changes_made if self._status.progress else 0

        async def publish(tally: Tally, message: str) -> None:
            await self._publish(self._progress(Checkpoint("", tally, used), name), message)

        async def report(result: JobResult) -> None:
            message = f"the Job {name} has finished {result.done} of {result.total} shards"
            await publish(result.tally, message)

        try:
            if adopted:
                claim.note(Evidence.READ)  # Its credentials worked when the Job was made.
            else:
                # Listed first, so that whatever is uploaded while the shards run counts as new.
                verified.clear()
                schedule.rotated_at = time.time()
                cuts = await self._new_pass().survey(jobs.shards_for(claim.policy))
                await jobs.remove_all()
                used = allowance.used
            if limit is not None:  # All that is left, as nobody knows what a lost pod has spent.
                allowance.release()
                allowance.used = max(limit, allowance.used)
                self._changes.record()
            if not adopted:
                await publish(Tally(), f"starting the Job {name}")
                await jobs.launch(name, claim, claims, limit and max(0, limit - used), cuts)
            result = await jobs.follow(name, report, claim.policy)
        except BaseException as error:
            verified.clear()  # The survey took for done what the shards may not have done.
            claim.delegated &= not isinstance(error, StoreError)
            raise
        finally:
            if self._spec.writes:
                claims.announce_write(claim, None)
        claim.delegated = False
        verified.forget(slot for slot in range(SLOTS) if result.unsettled_slots >> slot & 1)
        counts = result.tally.counts
        if limit is not None and not counts[Outcome.DRIFTED]:
            spent = counts.total() - counts[Outcome.IN_SYNC]
            allowance.used -= max(0, limit - used - spent)
        self._on_correction(counts[Outcome.CORRECTED])
        self._retries.add_findings(result.tally)
        return result.tally


def _unquoted(key: str) -> str:
    return unquote(key, errors="surrogateescape")
