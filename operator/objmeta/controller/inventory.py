"""Learns of policies twice: at once from the watch, and now and then from a list.

The list mends what a watch misses across a gap, and shows when the watch is dead.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence

from objmeta.controller.kube import Json, Kube, KubeError
from objmeta.controller.resource import Resource, policies_in
from objmeta.controller.scheduler import Scheduler

_LISTS_UNTIL_DEAD = 3

log = logging.getLogger(__name__)


class Inventory:
    """Tells the scheduler which policies exist, from watch events and periodic lists."""

    def __init__(
        self,
        kube: Kube,
        namespaces: Sequence[str],
        scheduler: Scheduler,
        on_access: Callable[[str, bool], None] | None = None,
    ) -> None:
        """`on_access` is told, at each list, whether each of the namespaces could be read."""
        self._kube = kube
        self._namespaces = namespaces
        self._on_access = on_access
        self._refusals: dict[str, KubeError] = {}  # by namespace
        self._scheduler = scheduler
        # For each uid, this holds the newest generation that the watch has delivered.
        self._watched: dict[str, int] = {}
        self._last_listed: dict[str, int] = {}
        self._lists_with_watch_behind = 0
        self._held_back: list[tuple[str | None, Resource]] | None = None
        self.is_api_reachable = True

    @property
    def is_watch_alive(self) -> bool:
        return self._lists_with_watch_behind < _LISTS_UNTIL_DEAD

    def on_watch_event(self, kind: str | None, body: Json) -> None:
        resource = Resource.of(body)
        self._watched[resource.uid] = resource.generation
        if self._held_back is None:
            self._pass_on(kind, resource)
        else:
            self._held_back.append((kind, resource))

    async def start_scheduler(self) -> None:
        """Starts the scheduler with a fresh list of the policies.

        Watch events that come during the list are passed on after it, as the list may be older than
        they are.
        """
        self._held_back = []
        try:
            self._scheduler.start(await self.list_policies())
            for kind, resource in self._held_back:
                self._pass_on(kind, resource)
        finally:
            self._held_back = None

    def _pass_on(self, kind: str | None, resource: Resource) -> None:
        if kind == "DELETED":
            self._scheduler.forget(resource)
        else:
            self._scheduler.observe(resource)

    async def list_policies(self) -> list[Resource]:
        """Lists the policies of the watched namespaces.

        A namespace that is gone or forbidden counts as empty and does not hinder the others. Raises
        KubeError if all are forbidden.
        """
        if not self._namespaces:
            return await policies_in(self._kube, None)
        resources: list[Resource] = []
        for namespace in self._namespaces:
            try:
                resources += await policies_in(self._kube, namespace)
                self._refusals.pop(namespace, None)
            except KubeError as error:
                if error.status != 403:
                    raise
                if namespace not in self._refusals:
                    log.warning("cannot serve the namespace %s: %s", namespace, error)
                self._refusals[namespace] = error
            if self._on_access:
                self._on_access(namespace, namespace not in self._refusals)
        if len(self._refusals) == len(self._namespaces):
            raise self._refusals[self._namespaces[0]]
        return resources

    async def keep_in_step(self, interval: float) -> None:
        """Lists the policies every `interval` seconds, and brings the scheduler up to date."""
        while True:
            await asyncio.sleep(interval)
            known_before = self._scheduler.resources()
            try:
                listed = await self.list_policies()
            except KubeError as error:
                log.warning("cannot list the policies: %s", error)
                self.is_api_reachable = False
                continue
            self.is_api_reachable = True
            self._judge_watch({resource.uid: resource.generation for resource in listed})
            for resource in known_before:
                if resource.uid not in self._last_listed:
                    self._scheduler.forget(resource)
            for resource in listed:
                self._scheduler.observe(resource)

    def _judge_watch(self, listed: dict[str, int]) -> None:
        """Counts the lists in a row at which the watch was behind.

        By the time of one list, a live watch has delivered all that the list before it showed.
        """
        is_behind = any(
            self._watched.get(uid, 0) < generation
            for uid, generation in self._last_listed.items()
            if uid in listed
        )
        self._lists_with_watch_behind = self._lists_with_watch_behind + 1 if is_behind else 0
        for uid in self._last_listed.keys() - listed.keys():
            self._watched.pop(uid, None)
        self._last_listed = listed
