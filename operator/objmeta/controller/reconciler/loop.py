"""Runs one generation of one policy, by taking each step that `planning` decides on."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from enum import Enum, auto
from functools import partial

from objmeta.cdn.fields import UNPURGED, sent_fields
from objmeta.cdn.queue import PurgeQueue
from objmeta.controller.conditions import is_stalled
from objmeta.controller.credentials import credentials_of, secrets, version_of_access
from objmeta.controller.kube import API_RETRY, KubeError
from objmeta.controller.notifications.polling import Poller
from objmeta.controller.reconciler.invalidation import InvalidationReason
from objmeta.controller.reconciler.passes import Passes, as_store_errors
from objmeta.controller.reconciler.placeholder import placeholder_claim
from objmeta.controller.reconciler.planning import Action, Step
from objmeta.controller.reconciler.purging import purge_a_last_time, purge_worker
from objmeta.controller.reconciler.state import PolicyState
from objmeta.controller.reconciler.workers import Workers
from objmeta.controller.resource import Resource, SupersededError
from objmeta.controller.services import Services
from objmeta.controller.sharding.job_pass import JobPass
from objmeta.engine.claims import Claim
from objmeta.engine.claims.claim_state import AccessResult, access_result_of
from objmeta.engine.journal import new_pass_id
from objmeta.engine.outcomes import Outcome, Tally
from objmeta.engine.tasks import task_group
from objmeta.stores.errors import (
    AbsentCredentialsError,
    CredentialsError,
    SpecError,
    StoreError,
)

_AFTER_API_REFUSAL = 30.0  # seconds to wait after an error of the API server that is not transient

log = logging.getLogger(__name__)


class Ending(Enum):
    """Why a reconciler is told to stop."""

    EDIT = auto()  # The state goes on to the next generation.
    DELETION = auto()
    SHUTDOWN = auto()  # A Job runs on, for the next leader.


class Reconciler:
    """Reconciles one generation of a policy.

    It takes over the `PolicyState` of its predecessor, unless the policy has been recreated.
    """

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
        self._state: PolicyState = (
            predecessor._state
            if predecessor and predecessor.resource.uid == resource.uid
            else PolicyState(resource, services)
        )
        self._job = JobPass(resource, self._state, services)
        self._request = resource.request
        self._has_begun = False
        self._is_ending = asyncio.Event()
        self.ending: Ending | None = None
        self.claim: Claim | None = None
        self._passes: Passes | SpecError  # An invalid spec has its error in place of passes.
        try:
            self.claim = Claim(resource.parse(), resource.rank)
            self._passes = Passes(self._state, self.claim, services, self._state.metrics.request)
        except SpecError as error:
            self._passes = error

    def notice(self, request: str | None) -> None:
        """Called with the value of the annotation that holds the reconcile request.

        A new reconcile request gets a pass of its own, after the one under way.
        """
        if not self._has_begun:
            self._request = request or self._request
        elif request and request != self._state.inputs.request:
            self._state.note_request(request)

    def stop(self, ending: Ending) -> None:
        """Tells the reconciler to drain. `run` returns once the writes sent are verified."""
        self.ending = ending
        self._is_ending.set()

    async def run(self) -> None:
        """Reconciles until `stop` is called, or the generation is superseded.

        If it is cancelled, it still verifies the writes that were sent, but leaves the status to
        another leader.
        """
        try:
            await self._begin()
            try:
                async with task_group() as tasks:
                    working = tasks.create_task(self._work())
                    await self._is_ending.wait()
                    working.cancel()
            except SupersededError as superseded:
                self._on_superseded(superseded.successor)
            await self._wind_up()
        finally:
            if self.ending not in (Ending.EDIT, Ending.SHUTDOWN):
                self.abandon()

    def abandon(self) -> None:
        """Gives up the ownership of the policy's fields, and its inbox."""
        self._state.abandon()

    async def _begin(self) -> None:
        """Moves the state on to this generation, and registers the policy's claim."""
        claim = self.claim
        state = self._state
        claims = self._services.runtime.claims
        is_first = state.registered_claim is None
        state.follow(self.resource, claim)
        self._has_begun = True
        self.notice(self._request)
        state.register_claim(claim or placeholder_claim(self.resource, state.status))
        if claim and not claim.policy.spec.suspend:
            state.metrics.restore(claim.policy.spec, state.status)
        if is_first:
            await asyncio.sleep(0)  # This lets all policies that start together register claims.
        if claim:
            claim.observer = state
            claims.review(claim)

    async def _wind_up(self) -> None:
        """Stops the Job, purges and saves a last time, as far as the ending calls for each."""
        if self._state.job and self.ending is not Ending.SHUTDOWN:
            await self._job.stop()
        passes = self._passes
        if self.ending is Ending.DELETION and isinstance(passes, Passes):
            await asyncio.gather(
                *(purge_a_last_time(passes, each) for each in self._purge_queues())
            )
        if self.ending is not Ending.EDIT:
            if self._state.breaker.is_open and not self._state.job:
                await self._stop_for_loss()
            with contextlib.suppress(SupersededError):
                await self._state.close()

    async def _work(self) -> None:
        """Takes one step after another, and pauses after each error of the API server."""
        state = self._state
        has_begun = False
        async with task_group() as tasks:
            while True:
                try:
                    await self._refresh()
                    if not has_begun:
                        if not state.job or state.is_job_outdated:
                            await self._job.stop()
                        self._start_helpers(tasks)
                        has_begun = True
                    await self._take_step()
                except KubeError as error:
                    log.warning("%s", error, extra={"policy": str(self.resource)})
                    if self.claim and not error.is_transient:
                        # Rivals may be waiting for this claim to be decided, or to become idle.
                        self.claim.note(AccessResult.INCONCLUSIVE)
                        self.claim.is_idle.set()
                    await asyncio.sleep(API_RETRY if error.is_transient else _AFTER_API_REFUSAL)

    async def _refresh(self) -> None:
        """Reads the policy again, and raises SupersededError if it was edited or deleted.

        A watch can miss a deletion, so no pass starts without this check.
        """
        body = await self._services.kube.find(self.resource.path)
        fresh = Resource.of(body) if body else None
        ours = (self.resource.uid, self.resource.generation)
        if not fresh or (fresh.uid, fresh.generation) != ours:
            raise SupersededError(fresh)
        self.notice(fresh.request)

    def _start_helpers(self, tasks: asyncio.TaskGroup) -> None:
        """Starts the tasks that run beside the passes: for saves, keys, purges and SQS."""
        services = self._services
        state = self._state
        passes = self._passes
        tasks.create_task(state.keep_saved())
        if isinstance(passes, SpecError):
            return
        policy = passes.claim.policy
        if policy.spec.suspend:
            return
        inbox = services.inbox_of(self.resource)
        notifications = policy.spec.notifications
        tasks.create_task(Workers(passes, inbox).run())
        for queue in self._purge_queues():
            tasks.create_task(purge_worker(passes, queue).keep_running(state.until))
        if inbox and notifications and notifications.sqs:
            url = notifications.sqs.queue_url
            transport = services.runtime.transport
            credentials = partial(credentials_of, services, policy, url)
            poller = Poller(url, inbox, credentials, transport, lambda: state.wants_keys)
            tasks.create_task(poller.run())

    def _purge_queues(self) -> list[PurgeQueue]:
        """The queues to work on. A policy that may not write keeps its purges, and sends none."""
        return self._state.purges.queues if self.claim and self.claim.policy.spec.writes else []

    async def _take_step(self) -> None:
        """Deals with a loss or an invalid spec, or else does what `planning` says is next."""
        state = self._state
        passes = self._passes
        if state.job and not (self.claim and self._services.jobs and not state.breaker.is_open):
            await self._job.stop()
        if state.breaker.is_open:
            await self._stop_for_loss()
            await state.persist()
        if isinstance(passes, SpecError):
            await self._poll_crd()
            state.metrics.stopped(Tally())
            state.refuse_spec(passes)
            await state.persist()
            handled = state.inputs.request
            await state.until(lambda: state.inputs.request != handled)
            return
        await self._poll_secret_and_crd(passes.claim, afresh=True)
        step = state.next_step()
        if step.action is Action.WAIT:
            await self._wait(passes.claim)
            return
        if step.action is Action.SUSPEND:
            # Nothing verifies a suspended policy's metrics, and their alerts should fall silent.
            self._services.metrics.drop(self.resource.namespace, self.resource.name)
            state.suspend(passes.claim.warnings.of_spec)
        elif step.action is Action.CHECK and is_stalled(state.status):
            await self._check_while_stalled(step, passes)
        else:
            await self._work_on(step, passes)
        await state.persist()

    async def _check_while_stalled(self, step: Step, passes: Passes) -> None:
        """Tries a stalled policy's credentials, only to decide whether it owns its fields.

        No error from this check may replace the stall in the status.
        """
        state = self._state
        try:
            with as_store_errors(passes.name):
                await passes.new_pass().check_access()
        except StoreError as error:
            if access_result_of(error) is AccessResult.INCONCLUSIVE:
                # No pass will come to try again, so the check stays due, and follows a pause.
                await state.until(lambda: state.next_step() != step, secrets.POLL_EVERY)
                return
        state.note_access_checked()

    async def _wait(self, claim: Claim) -> None:
        """Waits until a step is due or the circuit breaker opens. Polls the Secret and the CRD."""
        state = self._state
        while (step := state.next_step()).action is Action.WAIT and not state.breaker.is_open:
            lacks_secret = state.inputs.secret_version == "" or claim.state.secret_missing_since
            if not claim.policy.spec.suspend:
                # Rivals must not have to wait for the next pass to know who owns the fields.
                claim.note(AccessResult.NO_SECRET if lacks_secret else AccessResult.INCONCLUSIVE)
            seconds = min(secrets.POLL_EVERY, (step.at or float("inf")) - time.time())
            await state.until(
                lambda: state.breaker.is_open or state.next_step() != step, max(seconds, 0.001)
            )
            await self._poll_secret_and_crd(claim, afresh=False)

    async def _poll_secret_and_crd(self, claim: Claim, *, afresh: bool) -> None:
        await self._poll_crd()
        if not claim.policy.spec.suspend:
            version = await version_of_access(self._services, claim.policy, afresh=afresh)
            self._state.note_secret_version(version)

    async def _poll_crd(self) -> None:
        services = self._services
        self._state.note_crd(await services.crd.missing_fields(services.kube))

    async def _work_on(self, step: Step, passes: Passes) -> None:
        """Runs the step's access check or pass, and records in the state how it ended."""
        state = self._state
        claim = passes.claim
        started = time.time()
        resumed = state.status.progress if step.action is Action.RESUME else None
        request = resumed.request if resumed else state.inputs.request
        passes.begin(request)
        try:
            with state.metrics.running(), as_store_errors(passes.name):
                if step.action is Action.CHECK:
                    await passes.new_pass().check_access()
                    state.note_access_checked()
                    return
                if step.is_requested:
                    state.invalidate(InvalidationReason.REQUEST_TAKEN)
                pass_id = (resumed and state.pass_id) or new_pass_id()
                state.start_pass(pass_id, request, resumed)
                if state.is_reconciling:
                    await state.persist()
                is_job = self._job.is_due(passes)
                tally = await (self._job.run(passes) if is_job else passes.run(resumed))
        except StoreError as error:
            claim.note(AccessResult.INCONCLUSIVE)
            if error.store_says:
                log.warning("%s", error.in_full, extra={"policy": passes.name})
            if isinstance(error, CredentialsError) and not isinstance(
                error, AbsentCredentialsError
            ):
                self._services.identities.forget(claim.policy)
            if state.job:
                await self._job.stop()
            await self._stop_pass(error, passes.tally(), request)
            return
        state.metrics.finished(tally, time.time() - started)
        corrected = (each for each in tally.findings if each.outcome is Outcome.CORRECTED)
        if not claim.policy.spec.cdn and any(sent_fields(each.changes) for each in corrected):
            log.info("%s", UNPURGED, extra={"policy": passes.name})
        warnings = claim.warnings.of_spec + claim.warnings.of_pass(
            tally.usage, tally.counts.total()
        )
        state.end_pass(tally, request, passes.retry_keys(tally), warnings)

    async def _stop_for_loss(self) -> None:
        """Reports a loss among the notified keys, for which there was no pass to stop."""
        state = self._state
        await state.until(lambda: not state.is_working_on_keys)
        await self._stop_pass(state.breaker.cause, Tally(), state.status.last_handled_reconcile_at)

    async def _stop_pass(self, error: StoreError, tally: Tally, request: str | None) -> None:
        """Records that a pass has stopped.

        If the circuit breaker is open, the loss is reported in place of `error`, once the workers
        have verified their writes too.
        """
        state = self._state
        if state.breaker.is_open:
            await state.until(lambda: not state.is_working_on_keys)
            error = state.breaker.cause
        state.metrics.stopped(tally)
        state.stop_pass(error, tally, request, self.claim.warnings.of_spec if self.claim else ())
