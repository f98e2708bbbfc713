"""The life of one generation of one policy: pass, status, wait, and again."""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import Callable

from objmeta.controller.conditions import Event, StatusEditor
from objmeta.controller.jobs import Jobs
from objmeta.controller.kube import Json, KubeError
from objmeta.controller.metrics import PolicyMetrics
from objmeta.controller.resource import Resource, SecretUnavailableError, post_event
from objmeta.controller.runs import Runs
from objmeta.controller.services import Services
from objmeta.engine.claims import Claim
from objmeta.engine.outcomes import Outcome, Tally
from objmeta.policy import units
from objmeta.policy.status import Progress, Status
from objmeta.stores.errors import BucketError, SpecError, StoreError

_API_RETRY = 2.0
_LONGEST_WAIT_FOR_SECRET = 30.0  # Looking for it costs the store nothing.

log = logging.getLogger(__name__)


class _SupersededError(Exception):
    """The policy is gone, or has moved on to another generation."""

    def __init__(self, successor: Resource | None) -> None:
        self.successor = successor


class Reconciler:
    def __init__(
        self,
        resource: Resource,
        services: Services,
        on_superseded: Callable[[Resource | None], None],
    ) -> None:
        self.resource = resource
        self._services = services
        self._on_superseded = on_superseded
        self._metrics = PolicyMetrics(services.metrics, resource.namespace, resource.name)
        self._editor = StatusEditor(Status(), resource.generation)
        self._request = resource.request
        self._wake = asyncio.Event()
        self._failures = 0
        self.claim: Claim | None = None
        self._work: Runs | SpecError
        try:
            rank = (resource.created, resource.namespace, resource.name)
            has_job = bool(resource.status.progress and resource.status.progress.job)
            self.claim = Claim(resource.parse(), rank, delegated=has_job and bool(services.jobs))
            self._work = Runs(
                resource, self.claim, services, self._metrics.request, self._progressed
            )
        except SpecError as error:
            self._work = error

    def notice(self, request: str | None) -> None:
        """A new request gets a pass of its own, after the one under way."""
        if request and request != self._request:
            self._wake.set()

    async def run(self) -> None:
        is_first = True
        while True:
            try:
                await self._refresh(is_first)
                is_first = False
                pause = await self._reconcile()
            except _SupersededError as superseded:
                self._on_superseded(superseded.successor)
                return
            except KubeError as error:
                log.warning("%s", error, extra={"policy": str(self.resource)})
                pause = _API_RETRY if error.is_transient else self._back_off(300)
                if self.claim and not error.is_transient:
                    self.claim.presume(holds=False)  # Younger policies may be waiting to know.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._wake.wait()

    async def _refresh(self, is_first: bool) -> None:
        """A watch can miss a deletion, so no pass starts on its word alone."""
        self._wake.clear()
        body = await self._services.kube.find(self.resource.path)
        fresh = Resource.of(body) if body else None
        if not fresh or (fresh.uid, fresh.generation) != (
            self.resource.uid,
            self.resource.generation,
        ):
            raise _SupersededError(fresh)
        if is_first:
            self._editor.status = fresh.status
        self._request = fresh.request or self._editor.status.last_handled_reconcile_at
        progress = self._editor.status.progress
        if progress and progress.generation != fresh.generation:
            progress = None
        if progress and progress.job:  # A running Job is seen through before a new request.
            if progress.request != self._request:
                self._request = progress.request
                self._wake.set()
        elif progress and progress.request != self._request:
            progress = None
        self._editor.status.progress = progress
        if is_first and self._services.jobs and not (progress and progress.job):
            await Jobs(self._services.kube, self._services.jobs, fresh).remove_all()
            if self.claim:
                self.claim.delegated = False

    async def _reconcile(self) -> float | None:
        """Returns the seconds until the next pass, or None to wait for a request."""
        editor, work = self._editor, self._work
        if isinstance(work, SpecError):
            self._metrics.stopped(Tally())
            await self._conclude(editor.warned(()), editor.stopped(work, Tally(), None))
            return None
        assert self.claim
        spec, warnings = self.claim.policy.spec, self.claim.warnings
        if spec.suspend:
            # Nothing that they say is verified any more, and alerts should fall silent.
            self._services.metrics.drop(self.resource.namespace, self.resource.name)
            await self._conclude(editor.warned(warnings.of_spec), editor.suspended())
            return None
        if editor.is_new_generation or self._request != editor.status.last_handled_reconcile_at:
            editor.started()
            await self._save()
        elif editor.has_lost_fields:  # Our restart is no sign that a person has looked.
            self._metrics.stopped(Tally())
            self.claim.presume(holds=False)
            return None
        interval, started = units.seconds(spec.interval), time.monotonic()
        try:
            tally = await self._run_pass(work)
        except StoreError as error:
            self._metrics.stopped(work.tally())
            await self._conclude(
                editor.warned(warnings.of_spec) if editor.is_new_generation else None,
                editor.stopped(error, work.tally(), work.resumable_progress()),
            )
            if isinstance(error, SpecError):
                return None
            if isinstance(error, SecretUnavailableError):
                return self._back_off(min(interval, _LONGEST_WAIT_FOR_SECRET))
            has_failed, tally = True, work.tally()
        else:
            self._metrics.finished(tally, time.monotonic() - started)
            of_pass = warnings.of_pass(tally.usage, tally.counts.total())
            await self._conclude(
                editor.warned(warnings.of_spec + of_pass),
                editor.finished(tally, work.note, len(spec.rules)),
            )
            has_failed = bool(tally.counts[Outcome.FAILED])
        # An early retry would also speed up a roll-out that maxChanges is there to slow down.
        is_rolling_out = spec.limits.max_changes is not None and tally.counts[Outcome.CORRECTED]
        if has_failed and not is_rolling_out:
            return self._back_off(interval)
        self._failures = 0
        return interval * random.uniform(0.9, 1)

    async def _run_pass(self, runs: Runs) -> Tally:
        try:
            return await runs.run(self._request, self._editor.status.progress)
        except (StoreError, KubeError, _SupersededError):
            raise
        except Exception as error:
            log.exception("the pass crashed", extra={"policy": str(self.resource)})
            assert self.claim
            self.claim.presume(holds=False)
            message = f"a fault in objmeta ({type(error).__name__}); the operator's log has more"
            raise BucketError("InternalError", message) from None

    def _back_off(self, longest: float) -> float:
        self._failures += 1
        return min(2.0 ** min(self._failures, 30), longest) * random.uniform(0.9, 1)

    async def _progressed(self, progress: Progress, message: str) -> None:
        self._editor.progressed(progress, message)
        await self._save()

    async def _conclude(self, *events: Event | None) -> None:
        self._editor.status.last_handled_reconcile_at = self._request
        await self._save()
        for event in filter(None, events):
            await post_event(self._services.kube, self.resource, *event[:2], warning=event.warning)

    async def _save(self) -> None:
        """Waits out an API server that is away, so that a finished pass is not lost."""
        # The test keeps it off a new policy of the same name. A merge patch's uid is ignored.
        patch: list[Json] = [
            {"op": "test", "path": "/metadata/uid", "value": self.resource.uid},
            {
                "op": "add",
                "path": "/status",
                "value": self._editor.status.model_dump(exclude_none=True),
            },
        ]
        while True:
            try:
                await self._services.kube.patch(f"{self.resource.path}/status", patch)
                return
            except KubeError as error:
                if error.status == 404:
                    raise _SupersededError(None) from None
                if not error.is_transient:
                    raise
            await asyncio.sleep(_API_RETRY)
