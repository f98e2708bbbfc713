"""The passes of one generation of a policy: here or in a Job, full or routine, new or resumed."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from urllib.parse import quote, unquote

from objmeta.controller.job_manifest import job_name
from objmeta.controller.jobs import JobResult, Jobs
from objmeta.controller.resource import Resource, read_credentials
from objmeta.controller.services import Services
from objmeta.engine.claims import Claim
from objmeta.engine.memory import SLOTS, Memory
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.pacing import Observer
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.progress import Checkpoint
from objmeta.engine.reports import summary, to_report, to_tally
from objmeta.engine.tasks import task_group
from objmeta.policy import units
from objmeta.policy.fields import to_bytes
from objmeta.policy.status import Progress
from objmeta.stores.errors import StoreError

Publish = Callable[[Progress, str], Awaitable[None]]
CHECKPOINT_EVERY = 3.0

log = logging.getLogger(__name__)


class Runs:
    def __init__(
        self,
        resource: Resource,
        claim: Claim,
        services: Services,
        on_request: Observer,
        publish: Publish,
    ) -> None:
        self._resource = resource
        self._claim = claim
        self._services = services
        self._spec = claim.policy.spec
        self._jobs = services.jobs and Jobs(services.kube, services.jobs, resource)
        self._memory = Memory()
        self._on_request = on_request
        self._publish = publish
        self._request: str | None = None
        self._needs_full_pass = True
        self._last_started = time.monotonic()
        self._pass: Pass | None = None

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
        """Of the pass that last ran in this process, finished or not."""
        return self._pass.tally() if self._pass else Tally()

    def resumable_progress(self) -> Progress | None:
        """After a pass has stopped. Going on past failures would leave them untried."""
        checkpoint = self._pass and self._pass.checkpoint()
        if not checkpoint or not checkpoint.key or checkpoint.tally.counts[Outcome.FAILED]:
            return None
        return self._progress(checkpoint)

    async def run(self, request: str | None, progress: Progress | None) -> Tally:
        """`progress` is that of an interrupted pass for this generation and request."""
        if request != self._request:
            self._request, self._needs_full_pass = request, True
            self._memory.verified.clear()
            self._memory.kinds.clear()
        self._pass = None
        if self._jobs and (job := progress and progress.job):
            return await self._in_job(self._jobs, adopted=job)
        if self._jobs and self._needs_full_pass and self._is_worth_sharding():
            return await self._in_job(self._jobs, adopted=None)
        return await self._here(progress)

    def _is_worth_sharding(self) -> bool:
        return self._spec.parallelism > 1 and not self._spec.named_objects

    def _new_pass(self, resume_from: Checkpoint | None = None) -> Pass:
        credentials = partial(read_credentials, self._services.kube, self._claim.policy)
        options = PassOptions(
            memory=self._memory,
            resume_from=resume_from,
            on_request=self._on_request,
            on_result=self._log,
        )
        return Pass(self._claim, credentials, self._services.runtime, options)

    def _log(self, result: Result) -> None:
        if result.needs_a_person:
            where = {"policy": str(self._resource)}
            log.warning("%s: %s: %s", result.key, result.reason, result.message, extra=where)

    async def _here(self, progress: Progress | None) -> Tally:
        resume_from = None
        if progress and progress.checkpoint:
            key = unquote(progress.checkpoint, errors="surrogateescape")
            resume_from = Checkpoint(key, to_tally(progress), progress.changes_made)
        elif not self._needs_full_pass:
            gap = max(time.monotonic() - self._last_started, units.seconds(self._spec.interval))
            self._memory.verified.rotate(gap, units.seconds(self._spec.full_scan_interval))
        if resume_from is None:
            self._last_started = time.monotonic()
        self._pass = self._new_pass(resume_from)
        async with task_group() as tasks:
            reporting = tasks.create_task(self._report_progress(self._pass))
            tally = await self._pass.run()
            reporting.cancel()
        self._needs_full_pass = False
        return tally

    async def _report_progress(self, running: Pass) -> None:
        while True:
            await asyncio.sleep(CHECKPOINT_EVERY)
            await self._publish(
                self._progress(running.checkpoint()), f"so far {summary(running.tally())}"
            )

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
        verified = self._memory.verified

        async def report(result: JobResult) -> None:
            message = f"the Job {name} has finished {result.done} of {result.total} shards"
            await self._publish(self._progress(Checkpoint(tally=result.tally), name), message)

        try:
            if adopted:
                self._claim.presume(holds=True)  # Its credentials worked when the Job was made.
            else:
                # Listed first, so that whatever is uploaded while the shards run counts as new.
                self._last_started = time.monotonic()
                await self._new_pass().survey()
                await jobs.remove_all()
                await self._publish(self._progress(Checkpoint(), name), f"starting the Job {name}")
                await jobs.launch(name, self._claim, self._services.runtime.claims)
            result = await jobs.follow(name, report)
        except StoreError:
            verified.clear()
            self._claim.delegated = False
            raise
        self._claim.delegated = False
        verified.forget(slot for slot in range(SLOTS) if result.unsettled_slots >> slot & 1)
        # An adopted Job's survey was lost with the last leader, so the next pass is a Job too.
        self._needs_full_pass = bool(adopted)
        return result.tally
