"""The one way from a policy's state to the API server."""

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
    def __init__(
        self,
        resource: Resource,
        kube: Kube,
        to_store: Callable[[], Status],
        on_saved: Callable[[Status], None],
    ) -> None:
        self._on_saved = on_saved
        self._resource, self._kube, self._to_store = resource, kube, to_store
        self._stored: Status | None = (
            resource.status
        )  # None: the last try may or may not have landed
        self._turn = asyncio.Lock()  # In order, so that an older status never lands last.
        self._announcements: list[Event] = []
        self._has_warned = False
        self.has_stored_taking_keys = False

    def follow(self, resource: Resource) -> None:
        self._resource, self._has_warned = resource, False

    def announce(self, events: Iterable[Event | None]) -> None:
        """After the next save. A generation's warnings are announced once."""
        for event in filter(None, events):
            if not (event.reason == WARNINGS and self._has_warned):
                self._announcements.append(event)
            self._has_warned |= event.reason == WARNINGS

    async def save(self) -> None:
        """Waits out an API server that is away, so that a finished pass is not lost."""
        async with self._turn:
            while not await self._try_to_save():  # noqa: ASYNC110
                await asyncio.sleep(API_RETRY)
            while self._announcements:
                reason, message, is_warning = self._announcements.pop(0)
                await post_event(self._kube, self._resource, reason, message, warning=is_warning)

    async def save_or_log(self, patience: float | None = None) -> bool:
        try:
            async with asyncio.timeout(patience):
                await self.save()
        except (KubeError, TimeoutError) as error:
            cause = str(error) or "no answer"
            log.warning("cannot save the status: %s", cause, extra={"policy": str(self._resource)})
            return False
        return True

    async def _try_to_save(self) -> bool:
        status = self._to_store()
        is_taking_keys = bool(status.schedule and status.schedule.is_taking_keys)
        self.has_stored_taking_keys &= is_taking_keys
        value = status.model_dump(exclude_none=True)
        if not self._stored or value != self._stored.model_dump(exclude_none=True):
            self._stored = None
            # The test keeps it off a new policy of the same name. A merge patch's uid is ignored.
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
        self._stored, self.has_stored_taking_keys = status, is_taking_keys
        self._on_saved(status)
        return True
