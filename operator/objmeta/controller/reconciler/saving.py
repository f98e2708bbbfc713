"""Saves a policy's status and posts its Events. It is the state's one way to the API server."""

import asyncio
import logging
from collections.abc import Callable, Iterable

from objmeta.controller.conditions import WARNINGS, Event
from objmeta.controller.kube import API_RETRY, Json, Kube, KubeError
from objmeta.controller.resource import Resource, SupersededError, post_event
from objmeta.engine.tasks import uninterrupted
from objmeta.policy.status import Status

log = logging.getLogger(__name__)


class Saver:
    """Saves one policy's status whenever it differs from what the API server has.

    `to_store` is asked for the status at each try, and `on_saved` is told of each success.
    """

    def __init__(
        self,
        resource: Resource,
        kube: Kube,
        to_store: Callable[[], Status],
        on_saved: Callable[[Status], None],
    ) -> None:
        self._on_saved = on_saved
        self._resource = resource
        self._kube = kube
        self._to_store = to_store
        # This is what the API server has. It is None if the last try may or may not have landed.
        self._stored: Status | None = resource.status
        self._lock = asyncio.Lock()  # Saves go in order, so that an older status never lands last.
        self._announcements: list[Event] = []
        self._has_warned = False
        self.has_stored_taking_keys = False  # whether the saved status surely has `isTakingKeys`

    def follow(self, resource: Resource) -> None:
        """Moves on to a generation, whose warnings are yet to be announced."""
        self._resource = resource
        self._has_warned = False

    def announce(self, events: Iterable[Event | None]) -> None:
        """Queues Kubernetes Events for after the next save. Warnings go out once a generation."""
        for event in filter(None, events):
            if not (event.reason == WARNINGS and self._has_warned):
                self._announcements.append(event)
            self._has_warned |= event.reason == WARNINGS

    async def save(self) -> None:
        """Saves the status, and then posts the queued Events.

        It waits out an outage of the API server, so that a finished pass is not lost.
        """
        async with self._lock:
            while not await self._try_to_save():  # noqa: ASYNC110
                await asyncio.sleep(API_RETRY)
            while self._announcements:
                reason, message, is_warning = self._announcements.pop(0)
                await post_event(self._kube, self._resource, reason, message, warning=is_warning)

    async def save_or_log(self, patience: float | None = None) -> bool:
        """Saves within `patience` seconds. If that fails, it logs why and returns False."""
        try:
            async with asyncio.timeout(patience):
                await self.save()
        except (KubeError, TimeoutError) as error:
            cause = str(error) or "no answer"
            log.warning("cannot save the status: %s", cause, extra={"policy": str(self._resource)})
            return False
        return True

    async def _try_to_save(self) -> bool:
        """Returns False after a transient error. Raises SupersededError if the policy is gone."""
        status = self._to_store()
        is_taking_keys = bool(status.schedule and status.schedule.is_taking_keys)
        self.has_stored_taking_keys &= is_taking_keys
        value = status.model_dump(exclude_none=True)
        if not self._stored or value != self._stored.model_dump(exclude_none=True):
            self._stored = None
            # The test keeps the status off a new policy of the same name. A merge patch cannot
            # do that, since its uid is ignored.
            patch: list[Json] = [
                {"op": "test", "path": "/metadata/uid", "value": self._resource.uid},
                {"op": "add", "path": "/status", "value": value},
            ]
            try:
                await uninterrupted(self._kube.patch(f"{self._resource.path}/status", patch), 2)
            except KubeError as error:
                if error.status == 404:
                    raise SupersededError(None) from None
                if error.is_transient:
                    return False
                raise
            finally:
                await asyncio.sleep(0)  # A cancellation that was put off takes effect here.
        self._stored = status
        self.has_stored_taking_keys = is_taking_keys
        self._on_saved(status)
        return True
