"""Keeps one reconciler running for the current generation of each policy, while we lead."""

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from objmeta.controller.reconciler import Ending, Reconciler
from objmeta.controller.resource import Resource
from objmeta.controller.services import Services
from objmeta.engine.tasks import DRAIN_SECONDS

_TO_SAVE = 7.0  # after the drain, and still within a pod's 30 s

log = logging.getLogger(__name__)


@dataclass
class _Running:
    reconciler: Reconciler
    task: asyncio.Task[None]


class Scheduler:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._running: dict[str, _Running] = {}  # the newest of each name, until it has ended
        self._tasks: dict[asyncio.Task[None], Reconciler] = {}  # those that drain too
        self._is_active = False
        self.has_crashed = False

    def start(self, resources: Iterable[Resource]) -> None:
        """With every policy at once, so that none writes before it knows of its elders."""
        self._is_active = True
        if self._services.notifications:
            self._services.notifications.is_closing = False
        for resource in resources:
            self.observe(resource)

    async def stop(self, *, is_leading: bool = True) -> None:
        """Drains. Without the lease, it saves no status."""
        self._is_active = False
        if is_leading and self._services.notifications:
            self._services.notifications.is_closing = True
        reconcilers = list(self._tasks.values())
        for reconciler in reconcilers:
            reconciler.stop(reconciler.ending or Ending.SHUTDOWN)
        if is_leading and self._tasks:
            await asyncio.wait(self._tasks, timeout=DRAIN_SECONDS + _TO_SAVE)
        for task in self._tasks:
            task.cancel()
        for reconciler in reconcilers:  # Only now, or the others would take it for a deletion.
            reconciler.abandon()
        if self._tasks:
            await asyncio.wait(self._tasks)

    def resources(self) -> list[Resource]:
        served = [r.reconciler.resource for r in self._running.values() if not r.reconciler.ending]
        notifications = self._services.notifications
        return served if self._is_active or not notifications else notifications.resources()

    def observe(self, resource: Resource) -> None:
        if self._services.notifications:  # A standby takes notifications too.
            self._services.notifications.observe(resource)
        if not self._is_active:
            return
        previous = self._running.get(str(resource))
        former = previous.reconciler if previous else None
        is_same = former and former.resource.uid == resource.uid
        if is_same and resource.is_being_deleted:  # Another's finalizer holds it, as Argo CD's may.
            self._end(resource)
            return
        if former and is_same and not former.ending:
            former.notice(resource.request)
            if former.resource.generation >= resource.generation:
                return
            former.stop(Ending.EDIT)
        elif former:
            former.stop(Ending.DELETION)
            former = None
        progress = resource.status.progress
        if resource.is_being_deleted and not (progress and progress.job):
            return
        reconciler = Reconciler(resource, self._services, partial(self._replace, resource), former)
        if resource.is_being_deleted:
            reconciler.stop(Ending.DELETION)
        task = asyncio.create_task(self._run(reconciler, previous), name=str(resource))
        self._running[str(resource)] = _Running(reconciler, task)
        self._tasks[task] = reconciler
        task.add_done_callback(self._ended)

    def forget(self, resource: Resource) -> None:
        if self._services.notifications:
            self._services.notifications.forget(resource)
        self._end(resource)

    def _end(self, resource: Resource) -> None:
        running = self._running.get(str(resource))
        if running and running.reconciler.resource.uid == resource.uid:
            running.reconciler.stop(Ending.DELETION)

    def _replace(self, old: Resource, new: Resource | None) -> None:
        if new is None or new.uid != old.uid or new.generation < old.generation:
            self.forget(old)
        if new:
            self.observe(new)

    async def _run(self, reconciler: Reconciler, previous: _Running | None) -> None:
        if previous:
            await asyncio.wait([previous.task])
            previous = None  # It holds the last generation's memory.
        await reconciler.run()

    def _ended(self, task: asyncio.Task[None]) -> None:
        resource = (reconciler := self._tasks.pop(task)).resource
        if (running := self._running.get(str(resource))) and running.task is task:
            del self._running[str(resource)]
        if reconciler.ending is not Ending.EDIT:
            self._services.metrics.drop(resource.namespace, resource.name)
        if not task.cancelled() and (error := task.exception()):
            log.error("the reconciler crashed", exc_info=error, extra={"policy": task.get_name()})
            self.has_crashed = True
