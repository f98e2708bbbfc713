"""Keeps one reconciler running for the current generation of each policy, while we lead."""

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import dataclass

from objmeta.controller.reconciler import Reconciler
from objmeta.controller.resource import Resource
from objmeta.controller.services import Services

log = logging.getLogger(__name__)


@dataclass
class _Running:
    reconciler: Reconciler
    task: asyncio.Task[None]


class Scheduler:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._running: dict[str, _Running] = {}
        self._tasks: set[asyncio.Task[None]] = set()  # those being cancelled too
        self._is_active = False
        self.has_crashed = False

    def start(self, resources: Iterable[Resource]) -> None:
        """With every policy at once, so that none writes before it knows of its elders."""
        self._is_active = True
        for resource in resources:
            self.observe(resource)

    async def stop(self) -> None:
        self._is_active = False
        for running in list(self._running.values()):
            self._end(running.reconciler.resource)
        if self._tasks:
            await asyncio.wait(self._tasks)

    def resources(self) -> list[Resource]:
        served = [running.reconciler.resource for running in self._running.values()]
        mailroom = self._services.mailroom
        return served if self._is_active or not mailroom else mailroom.resources()

    def observe(self, resource: Resource) -> None:
        if self._services.mailroom:  # A standby takes notifications too.
            self._services.mailroom.observe(resource)
        if not self._is_active:
            return
        if resource.is_being_deleted:  # It lingers for another's finalizer, as in Argo CD's prune.
            self.forget(resource)
            return
        previous = self._running.get(str(resource))
        if previous:
            current = previous.reconciler.resource
            if current.uid == resource.uid and current.generation >= resource.generation:
                previous.reconciler.notice(resource.request)
                return
        reconciler = Reconciler(
            resource,
            self._services,
            lambda new: self._replace(resource, new),
            previous.reconciler if previous else None,
        )
        if previous:
            self._cancel(previous)
        if reconciler.claim:
            self._services.runtime.claims.add(reconciler.claim)
        task = asyncio.create_task(self._run(reconciler, previous), name=str(resource))
        self._running[str(resource)] = _Running(reconciler, task)
        self._tasks.add(task)
        task.add_done_callback(self._ended)

    def forget(self, resource: Resource) -> None:
        if self._services.mailroom:
            self._services.mailroom.forget(resource)
        self._end(resource)

    def _end(self, resource: Resource) -> None:
        running = self._running.get(str(resource))
        if running and running.reconciler.resource.uid == resource.uid:
            self._cancel(self._running.pop(str(resource)))
            # Once it has ended: its last requests are still counted on their way out.
            running.task.add_done_callback(lambda _: self._drop_metrics(resource))

    def _replace(self, old: Resource, new: Resource | None) -> None:
        if new is None or new.uid != old.uid or new.generation < old.generation:
            self.forget(old)
        if new:
            self.observe(new)

    def _cancel(self, running: _Running) -> None:
        running.task.cancel()
        if running.reconciler.claim:
            self._services.runtime.claims.remove(running.reconciler.claim)

    def _drop_metrics(self, resource: Resource) -> None:
        self._services.metrics.drop(resource.namespace, resource.name)

    async def _run(self, reconciler: Reconciler, previous: _Running | None) -> None:
        if previous:
            await asyncio.wait([previous.task])
            previous = None  # It holds the last generation's memory.
        await reconciler.run()

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("the reconciler crashed", exc_info=error, extra={"policy": task.get_name()})
            self.has_crashed = True
