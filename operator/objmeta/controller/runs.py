"""Keeps the released names for programs that run a policy's passes without a `Reconciler`."""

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
    """Runs one policy's passes on demand, as an adapter to `PolicyState` and `Passes`.

    It stores nothing itself. It keeps `status.schedule` up to date, and calls `publish` during a
    pass, or else `save`, when the status must be stored.
    """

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
        self._resource = resource
        self._claim = claim
        self._services = services
        self._on_request = on_request
        self._publish = publish
        self._save = save
        self._memory = memory or Memory()
        self._on_correction = on_correction or (lambda _: None)
        self.seconds = 0.0  # how long the last run took
        self.take_up(Status())

    def take_up(self, status: Status) -> None:
        """Starts over from a stored status, whose `schedule` is kept up to date from then on."""
        resource = self._resource
        services = self._services
        self._status = status
        state = PolicyState(replace(resource, status=status), services, self._memory, self._store)
        state.follow(resource, self._claim)
        self._state = state
        self._job = JobPass(resource, state, services)
        self.brake = state.breaker
        self._passes = passes.Passes(state, self._claim, services, self._on_request)
        self._passes.on_correction = self._on_correction

    @property
    def note(self) -> str | None:
        """What the status should say of a `parallelism` that is not honoured."""
        return planning.note_on(self._claim.policy.spec, self._services.jobs)

    def tally(self) -> Tally:
        return self._passes.tally()

    def resumable_progress(self) -> Progress | None:
        return self._passes.progress()

    def start_afresh(self) -> None:
        """Forgets what a reconcile request invalidates, so that the next pass reads everything."""
        self._state.invalidate(InvalidationReason.REQUEST_TAKEN)

    def review_changes(self, *, is_idle: bool = False) -> None:
        """Brings the caller's `status.schedule` up to date. `is_idle` has no effect."""
        self._status.schedule = self._state.to_store().schedule

    def stop_after_loss(self) -> None:
        """Records that a pass has stopped because an object lost a field."""
        self._state.stop_pass(BucketError(FIELD_LOST, ""), Tally(), None)
        self.review_changes()

    def pass_over(self, keys: NamedKeys) -> Pass:
        """Makes a pass over the named keys only, for the caller to run."""
        return self._passes.new_pass(replace(self._passes.settings(), keys=keys))

    async def run(
        self, request: str | None, progress: Progress | None, step: Step | None = None
    ) -> Tally:
        """Runs a pass, as a Job if one is due. `progress` is that of an interrupted pass."""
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
