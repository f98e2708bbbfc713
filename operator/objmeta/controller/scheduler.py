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

# Reconcilers have this many seconds to save after the drain, which is still within a pod's 30 s.
_SAVE_SECONDS = 7.0

log = logging.getLogger(__name__)


@dataclass
class _Running:
    """A reconciler and the task that runs it."""

    reconciler: Reconciler
    task: asyncio.Task[None]


class Scheduler:
    """Starts, replaces and stops reconcilers as policies are created, edited and deleted."""

    def __init__(self, services: Services) -> None:
        self._services = services
        # For each namespace/name, this holds the newest reconciler until it has ended.
        self._running: dict[str, _Running] = {}
        # This holds every reconciler's task, including the replaced ones that still drain.
        self._tasks: dict[asyncio.Task[None], Reconciler] = {}
        self._is_active = False
        self.has_crashed = False

    def start(self, resources: Iterable[Resource]) -> None:
        """Starts a reconciler for each policy.

        They all start at once, so that none writes before it knows of the higher-priority policies.
        """
        self._is_active = True
        if self._services.notifications:
            self._services.notifications.is_closing = False
        for resource in resources:
            self.observe(resource)

    async def stop(self, *, is_leading: bool = True) -> None:
        """Drains and stops every reconciler. Unless `is_leading`, no status is saved."""
        self._is_active = False
        if is_leading and self._services.notifications:
            self._services.notifications.is_closing = True
        reconcilers = list(self._tasks.values())
        for reconciler in reconcilers:
            reconciler.stop(reconciler.ending or Ending.SHUTDOWN)
        if is_leading and self._tasks:
            await asyncio.wait(self._tasks, timeout=DRAIN_SECONDS + _SAVE_SECONDS)
        for task in self._tasks:
            task.cancel()
        # Field ownership is given up only after the drain, or the other policies would take that
        # for a deletion.
        for reconciler in reconcilers:
            reconciler.abandon()
        if self._tasks:
            await asyncio.wait(self._tasks)

    def resources(self) -> list[Resource]:
        """Returns the policies being reconciled, or on a standby, those known for notifications."""
        served = [r.reconciler.resource for r in self._running.values() if not r.reconciler.ending]
        notifications = self._services.notifications
        return served if self._is_active or not notifications else notifications.resources()

    def observe(self, resource: Resource) -> None:
        """Takes in a policy as last seen, and starts a reconciler if its generation is new."""
        if self._services.notifications:  # A standby takes notifications too.
            self._services.notifications.observe(resource)
        if not self._is_active:
            return
        previous = self._running.get(str(resource))
        former = previous.reconciler if previous else None
        is_same = former and former.resource.uid == resource.uid
        # Another controller's finalizer keeps the policy in existence, as Argo CD's may.
        if is_same and resource.is_being_deleted:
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
        """Stops all work for a policy that has been deleted."""
        if self._services.notifications:
            self._services.notifications.forget(resource)
        self._end(resource)

    def _end(self, resource: Resource) -> None:
        running = self._running.get(str(resource))
        if running and running.reconciler.resource.uid == resource.uid:
            running.reconciler.stop(Ending.DELETION)

    def _replace(self, old: Resource, new: Resource | None) -> None:
        """Handles a reconciler's finding that its policy is gone or has been superseded."""
        if new is None or new.uid != old.uid or new.generation < old.generation:
            self.forget(old)
        if new:
            self.observe(new)

    async def _run(self, reconciler: Reconciler, previous: _Running | None) -> None:
        """Runs the reconciler, once its predecessor of the same name has ended."""
        if previous:
            await asyncio.wait([previous.task])
            # The reference would keep the last generation's memory alive.
            previous = None
        await reconciler.run()

    def _ended(self, task: asyncio.Task[None]) -> None:
        reconciler = self._tasks.pop(task)
        resource = reconciler.resource
        running = self._running.get(str(resource))
        if running and running.task is task:
            del self._running[str(resource)]
        if reconciler.ending is not Ending.EDIT:
            self._services.metrics.drop(resource.namespace, resource.name)
        if not task.cancelled() and (error := task.exception()):
            log.error("the reconciler crashed", exc_info=error, extra={"policy": task.get_name()})
            self.has_crashed = True
