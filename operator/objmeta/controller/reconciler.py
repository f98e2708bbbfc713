"""The life of one generation of one policy: takes each step that `planning` decides on."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from functools import partial

from objmeta.controller import secrets
from objmeta.controller.access import version_of_access
from objmeta.controller.conditions import Event, StatusEditor
from objmeta.controller.jobs import Jobs
from objmeta.controller.kube import Json, KubeError
from objmeta.controller.metrics import PolicyMetrics
from objmeta.controller.notifications.listener import Listener
from objmeta.controller.planning import Action, Step, Wishes, next_step, standing_in, taken_up
from objmeta.controller.resource import Resource, SupersededError, post_event
from objmeta.controller.runs import Runs
from objmeta.controller.services import Services
from objmeta.engine.brake import Brake
from objmeta.engine.claims import Claim
from objmeta.engine.memory import Memory
from objmeta.engine.outcomes import Tally
from objmeta.engine.standing import Evidence
from objmeta.engine.tasks import task_group
from objmeta.policy import units
from objmeta.policy.status import Progress, Status
from objmeta.stores.errors import BucketError, SpecError, StoreError

_API_RETRY = 2.0
_AFTER_API_REFUSAL = 30.0

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(
        self,
        resource: Resource,
        services: Services,
        on_superseded: Callable[[Resource | None], None],
        predecessor: "Reconciler | None" = None,
    ) -> None:
        self.resource = resource
        self._services = services
        self._on_superseded = on_superseded
        self._metrics = PolicyMetrics(services.metrics, resource.namespace, resource.name)
        self._editor = StatusEditor(Status(), resource.generation)
        self._wishes = Wishes(resource.generation, resource.request, None)
        self._wake = asyncio.Event()
        self._saving = asyncio.Lock()
        self._memory = Memory()
        self._listener: Listener | None = None
        self.claim: Claim | None = None
        self._work: Runs | SpecError
        try:
            self.claim = claim = Claim(resource.parse(), resource.rank)
        except SpecError as error:
            self._work = error
            return
        self._take_up(claim, predecessor)
        self._work = Runs(
            resource,
            claim,
            services,
            self._metrics.request,
            self._progressed,
            memory=self._memory,
            on_correction=self._metrics.corrected,
            save=self._save,
        )

    def _take_up(self, claim: Claim, predecessor: "Reconciler | None") -> None:
        """At once, so that no other policy gets to write while this one seems to have no say."""
        resource, spec = self.resource, claim.policy.spec
        former = (
            predecessor.claim if predecessor and predecessor.resource.uid == resource.uid else None
        )
        status = taken_up(resource.status, spec, resource.generation, time.time())
        assert status.schedule
        claim.location = status.schedule.location
        claim.stand(standing_in(status.schedule))
        claim.delegated = bool(self._services.jobs and (p := resource.status.progress) and p.job)
        if former and former.policy.spec.bucket == spec.bucket:
            claim.location = former.location
            claim.stand(former.standing)
        if (
            predecessor
            and former
            and former.policy.spec.basis == spec.basis
            and not former.delegated
        ):
            self._memory = predecessor._memory
        elif status.schedule.ledger:
            self._memory.restore(status.schedule.ledger)
        claim.verified = self._memory.verified

    def notice(self, request: str | None) -> None:
        """A new request gets a pass of its own, after the one under way."""
        if request and request != self._wishes.request:
            self._wake.set()

    async def run(self) -> None:
        try:
            async with task_group() as tasks:
                await self._live(tasks)
        except SupersededError as superseded:
            self._on_superseded(superseded.successor)

    async def _live(self, tasks: asyncio.TaskGroup) -> None:
        has_begun = False
        while True:
            try:
                fresh = await self._refresh()
                if not has_begun:
                    await self._begin(fresh)
                    self._listen(tasks)
                    has_begun = True
                await self._take_step(fresh)
            except KubeError as error:
                log.warning("%s", error, extra={"policy": str(self.resource)})
                if self.claim and not error.is_transient:
                    self.claim.note(Evidence.INCONCLUSIVE)  # Others may be waiting to know.
                await self._sleep(_API_RETRY if error.is_transient else _AFTER_API_REFUSAL)

    async def _refresh(self) -> Resource:
        """A watch can miss a deletion, so no pass starts on its word alone."""
        self._wake.clear()
        body = await self._services.kube.find(self.resource.path)
        fresh = Resource.of(body) if body else None
        ours = (self.resource.uid, self.resource.generation)
        if not fresh or (fresh.uid, fresh.generation) != ours:
            raise SupersededError(fresh)
        return fresh

    async def _begin(self, fresh: Resource) -> None:
        status, claim, jobs = fresh.status, self.claim, self._services.jobs
        if claim:
            status = taken_up(status, claim.policy.spec, fresh.generation, time.time())
            if not claim.policy.spec.suspend:
                self._metrics.restore(claim.policy.spec, status)
        self._editor.status = status
        if status.progress and status.progress.job and not (jobs and claim):
            status.progress = None
            self._memory.verified.clear()
        if jobs and not (status.progress and status.progress.job):
            await Jobs(self._services.kube, jobs, fresh).remove_all()
            if claim:
                claim.delegated = False
        if isinstance(self._work, Runs) and status.schedule:
            self._work.take_up(status)

    def _listen(self, tasks: asyncio.TaskGroup) -> None:
        mailroom, resource = self._services.mailroom, self.resource
        mailbox = mailroom and mailroom.find(resource.namespace, resource.name)
        if not (mailbox and self.claim and isinstance(self._work, Runs)):
            self._editor.status.notifications = None
            return
        save = partial(self._save, with_ledger=False)
        self._listener = Listener(
            mailbox, self.claim, self._work, self._editor, self._services, save, self._wake.set
        )
        tasks.create_task(self._listener.run())

    async def _take_step(self, fresh: Resource) -> None:
        editor, runs = self._editor, self._work
        request = fresh.request or editor.status.last_handled_reconcile_at
        self._wishes = self._wishes._replace(request=request)
        if isinstance(runs, SpecError):
            self._metrics.stopped(Tally())
            if editor.status.schedule:  # Nothing tells it now what others write.
                editor.status.schedule.ledger = None
            editor.status.last_handled_reconcile_at = request
            await self._conclude(editor.warned(()), editor.stopped(runs, Tally(), None))
            await self._wake.wait()
            return
        if self._listener and (loss := self._listener.loss):
            runs.stop_after_loss()
            event, self._listener.loss = self._stopped(runs, *loss), None
            await self._conclude(event)
        await self._look_at_secret(afresh=True)
        step = self._next_step()
        if step.action is Action.WAIT:
            await self._wait()
        elif step.action is Action.SUSPEND:
            assert self.claim
            # Nothing that they say is verified any more, and alerts should fall silent.
            self._services.metrics.drop(self.resource.namespace, self.resource.name)
            if request != editor.status.last_handled_reconcile_at:
                runs.start_afresh()
            editor.status.last_handled_reconcile_at = request
            await self._conclude(editor.warned(self.claim.warnings.of_spec), editor.suspended())
        else:
            await self._work_on(step, runs)

    def _next_step(self) -> Step:
        assert self.claim
        return next_step(self.claim.policy.spec, self._editor.status, self._wishes, time.time())

    async def _wait(self) -> None:
        """Until the next step is another, keeping an eye on the Secret and on what rivals write."""
        claim, schedule = self.claim, self._editor.status.schedule
        assert claim
        assert schedule
        while (step := self._next_step()).action is Action.WAIT and not self._wake.is_set():
            lacks_secret = self._wishes.secret_version == "" or claim.standing.secret_missing_since
            if not claim.policy.spec.suspend:  # Nobody is to wait for its next pass to know.
                claim.note(Evidence.NO_SECRET if lacks_secret else Evidence.INCONCLUSIVE)
            is_outdated = schedule.ledger and self._memory.verified.has_forgotten
            if is_outdated or claim.standing != standing_in(schedule):
                await self._save()
            await self._sleep(min(secrets.POLL_EVERY, (step.at or float("inf")) - time.time()))
            await self._look_at_secret()

    async def _sleep(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(max(seconds, 0.001)):
                await self._wake.wait()

    async def _look_at_secret(self, afresh: bool = False) -> None:
        assert self.claim
        if not self.claim.policy.spec.suspend:
            version = await version_of_access(self._services, self.claim.policy, afresh=afresh)
            self._wishes = self._wishes._replace(secret_version=version)

    async def _work_on(self, step: Step, runs: Runs) -> None:
        editor, claim = self._editor, self.claim
        assert claim
        assert editor.status.schedule
        progress = editor.status.progress if step.action is Action.RESUME else None
        request = progress.request if progress else self._wishes.request
        editor.status.progress, editor.status.next_pass_time = progress, None
        editor.status.schedule.secret_version = self._wishes.secret_version
        if editor.is_new_generation or request != editor.status.last_handled_reconcile_at:
            editor.started()
            await self._save()
        events: list[Event | None] = []
        try:
            with self._metrics.running():
                tally = await self._run(runs, request, progress, step)
        except StoreError as error:
            if editor.is_new_generation:
                events.append(editor.warned(claim.warnings.of_spec))
            events.append(self._stopped(runs, error, runs.tally()))
        else:
            if step.action is Action.RETRY:
                self._metrics.finished(tally, None)
                events.append(editor.retried(tally, runs.tally(), runs.note))
            elif step.action is not Action.CHECK:
                self._metrics.finished(tally, runs.seconds)
                of_pass = claim.warnings.of_pass(tally.usage, tally.counts.total())
                events.append(editor.warned(claim.warnings.of_spec + of_pass))
                events.append(editor.finished(tally, runs.note, len(claim.policy.spec.rules)))
        editor.status.last_handled_reconcile_at = request
        await self._conclude(*events)

    def _stopped(self, runs: Runs, error: StoreError, tally: Tally) -> Event | None:
        self._metrics.stopped(tally)
        if runs.brake.is_on:
            error = runs.brake.error or error
            runs.brake = Brake()  # From here on, the status decides whether anything is written.
        return self._editor.stopped(error, tally, None)

    async def _run(
        self, runs: Runs, request: str | None, progress: Progress | None, step: Step
    ) -> Tally:
        try:
            return await runs.run(request, progress, step)
        except (StoreError, KubeError, SupersededError):
            raise
        except Exception as error:
            log.exception("the pass crashed", extra={"policy": str(self.resource)})
            assert self.claim
            self.claim.note(Evidence.INCONCLUSIVE)
            message = f"a fault in objmeta ({type(error).__name__}); the operator's log has more"
            raise BucketError("InternalError", message) from None

    async def _progressed(self, progress: Progress, message: str) -> None:
        self._editor.progressed(progress, message)
        await self._save()

    async def _conclude(self, *events: Event | None) -> None:
        step = self._next_step() if self.claim else Step(Action.WAIT)
        due = step.at if step.action is Action.WAIT else time.time()
        self._editor.status.next_pass_time = units.rfc_3339(due) if due else None
        await self._save()
        for event in filter(None, events):
            await post_event(self._services.kube, self.resource, *event[:2], warning=event.warning)

    async def _save(self, *, with_ledger: bool = True) -> None:
        """Waits out an API server that is away, so that a finished pass is not lost."""
        if self.claim and (schedule := self._editor.status.schedule):
            schedule.location = self.claim.location
            if with_ledger:  # It takes a walk through all that is known.
                schedule.ledger = self._memory.ledger()
            schedule.counts_in_conflicts, schedule.secret_missing_since = self.claim.standing
        # The test keeps it off a new policy of the same name. A merge patch's uid is ignored.
        patch: list[Json] = [
            {"op": "test", "path": "/metadata/uid", "value": self.resource.uid},
            {
                "op": "add",
                "path": "/status",
                "value": self._editor.status.model_dump(exclude_none=True),
            },
        ]
        async with self._saving:  # In order, so that an older status never lands last.
            await self._patch(patch)

    async def _patch(self, patch: list[Json]) -> None:
        while True:
            try:
                await self._services.kube.patch(f"{self.resource.path}/status", patch)
                return
            except KubeError as error:
                if error.status == 404:
                    raise SupersededError(None) from None
                if not error.is_transient:
                    raise
            await asyncio.sleep(_API_RETRY)
