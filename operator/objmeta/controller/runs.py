"""Released names, for programs that run a policy's passes without a `Reconciler`."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import replace

from objmeta.controller.reconciler import log, passes, planning
from objmeta.controller.reconciler.invalidation import InvalidationReason
from objmeta.controller.reconciler.planning import Step
from objmeta.controller.reconciler.state import PolicyState
from objmeta.controller.resource import Resource
from objmeta.controller.services import Services
from objmeta.controller.sharding.job_pass import JobPass
from objmeta.engine.claims import Claim
from objmeta.engine.journal import new_pass_id
from objmeta.engine.listing.named_keys import NamedKeys
from objmeta.engine.memory import Memory
from objmeta.engine.outcomes import FIELD_LOST, Tally
from objmeta.engine.pacing import Observer
from objmeta.engine.passes import Pass
from objmeta.engine.writer import CircuitBreaker
from objmeta.policy.status import Progress, Status
from objmeta.stores.errors import BucketError

__all__ = ["CHECKPOINT_EVERY", "Publish", "Runs", "log"]

Publish = Callable[[Progress, str], Awaitable[None]]
CHECKPOINT_EVERY = passes.CHECKPOINT_EVERY


class Runs:
    """It stores nothing itself: it keeps `status.schedule` up to date, and calls back."""

    brake: CircuitBreaker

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
        self._resource, self._claim, self._services = resource, claim, services
        self._on_request, self._publish, self._save = on_request, publish, save
        self._memory, self._on_correction = memory or Memory(), on_correction or (lambda _: None)
        self.seconds = 0.0  # that the last run took
        self.take_up(Status())

    def take_up(self, status: Status) -> None:
        resource, services, self._status = self._resource, self._services, status
        state = PolicyState(replace(resource, status=status), services, self._memory, self._store)
        state.follow(resource, self._claim)
        self._state, self._job = state, JobPass(resource, state, services)
        self.brake = state.breaker
        self._passes = passes.Passes(state, self._claim, services, self._on_request)
        self._passes.on_correction = self._on_correction

    @property
    def note(self) -> str | None:
        return planning.note_on(self._claim.policy.spec, self._services.jobs)

    def tally(self) -> Tally:
        return self._passes.tally()

    def resumable_progress(self) -> Progress | None:
        return self._passes.progress()

    def start_afresh(self) -> None:
        self._state.invalidate(InvalidationReason.REQUEST_TAKEN)

    def review_changes(self, *, is_idle: bool = False) -> None:
        self._status.schedule = self._state.to_store().schedule

    def stop_after_loss(self) -> None:
        self._state.stop_pass(BucketError(FIELD_LOST, ""), Tally(), None)
        self.review_changes()

    def pass_over(self, keys: NamedKeys) -> Pass:
        return self._passes.new_pass(replace(self._passes.settings(), keys=keys))

    async def run(
        self, request: str | None, progress: Progress | None, step: Step | None = None
    ) -> Tally:
        """`progress` is that of an interrupted pass."""
        started = time.time()
        self._state.breaker = self.brake
        self._passes.begin(request)
        if step and step.is_requested:
            self.start_afresh()
        self._state.start_pass(new_pass_id(), request, progress)
        is_job = self._job.is_due(self._passes)
        tally = await (self._job.run(self._passes) if is_job else self._passes.run(progress))
        self._state.end_pass(tally, request, self._passes.retry_keys(tally), ())
        self.review_changes()
        self.seconds = time.time() - started
        return tally

    async def _store(self) -> None:
        self.review_changes()
        if progress := self._state.status.progress:
            await self._publish(progress, "a pass is under way")
        elif self._save:
            await self._save()
