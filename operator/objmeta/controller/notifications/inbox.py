"""Where one policy's notifications arrive, on every replica, through all its generations."""

import asyncio
import time
from collections.abc import Callable
from itertools import islice
from typing import Literal, NamedTuple, Protocol

from objmeta.controller.metrics import PolicyMetrics
from objmeta.controller.notifications.bodies import UnreadableError, read_notice
from objmeta.controller.notifications.tokens import Token
from objmeta.controller.resource import Resource
from objmeta.engine.tasks import with_breaks
from objmeta.policy import units
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.status import Notified
from objmeta.policy.text import printable

Source = Literal["webhook", "sqs"]
Waiter = Callable[[bool], None]  # told once whether its key is dealt with

_CHARACTERS_A_PLACE = 128
_NO_SUBSCRIPTION = (
    "a topic asked to confirm a subscription, but no URL in a body is ever fetched; "
    "subscribe an SQS queue instead"
)


class KeysNotified(NamedTuple):
    keys: list[str]
    waiter: Waiter | None = None


class KeysLost(NamedTuple):
    pass


class InboxChanged(NamedTuple):
    pass


InboxEvent = KeysNotified | KeysLost | InboxChanged


class Owner(Protocol):
    def send(self, event: InboxEvent) -> None: ...

    async def persist_pending_keys(self) -> bool: ...


def places_of(key: str) -> int:
    return 1 + len(key) // _CHARACTERS_A_PLACE


class Inbox:
    """On a standby it has no owner, and keeps a backlog for the leader."""

    def __init__(
        self,
        resource: Resource,
        policy: Policy,
        metrics: PolicyMetrics,
        capacity: Callable[[], int],
    ) -> None:
        self._metrics, self._capacity = metrics, capacity
        self._errors: dict[str, str] = {}  # by what has them
        self._backlog: dict[str, None] = {}
        self._places, self._has_lost_keys = 0, False
        self.has_backlog = asyncio.Event()
        self.owner: Owner | None = None
        self.path = f"/hooks/{resource}"
        self.token: Token | None = None
        self.received_at: float | None = None
        self.serve(resource, policy)

    def serve(self, resource: Resource, policy: Policy) -> None:
        self.resource, self.policy = resource, policy
        self._rulebook = Rulebook(policy.spec)
        self._errors.clear()

    def attach(self, owner: Owner | None) -> None:
        self.owner = owner
        for event in self.take_backlog() if owner else ():
            self.send(event)

    def send(self, event: InboxEvent) -> None:
        if self.owner:
            self.owner.send(event)
        elif not isinstance(event, InboxChanged):
            for key in event.keys if isinstance(event, KeysNotified) else ():
                self._places += 0 if key in self._backlog else places_of(key)
                self._backlog[key] = None
            if isinstance(event, KeysLost) or self._places > self._capacity():
                self._backlog, self._places, self._has_lost_keys = {}, 0, True
            self.has_backlog.set()

    def take_backlog(self, most: int | None = None) -> list[KeysNotified | KeysLost]:
        """What the taker cannot deliver, it sends back."""
        keys, has_lost_keys = list(islice(self._backlog, most)), self._has_lost_keys
        for key in keys:
            self._places -= places_of(key)
            del self._backlog[key]
        self._has_lost_keys = False
        if not self._backlog:
            self.has_backlog.clear()
        return [KeysLost(), KeysNotified(keys)] if has_lost_keys else [KeysNotified(keys)]

    async def keys_in(self, body: bytes, source: Source | None) -> list[str]:
        """The selected ones. There is no source if another replica has counted the notification."""
        try:
            notice = read_notice(body, self.policy.spec.bucket)
        except UnreadableError as error:
            if source:
                self._metrics.notified(source, "invalid")
                self.set_error("body", f"the last notification was refused: {error}")
            raise
        self.set_error("body", _NO_SUBSCRIPTION if notice.asks_to_subscribe else None)
        named = () if self.policy.spec.suspend else notice.keys
        keys = [key async for key, holds in with_breaks(self._rulebook.selects, named) if holds]
        if source:
            self._metrics.notified(source, "accepted" if keys else "ignored")
        self.received_at = time.time()
        self.send(InboxChanged())
        return keys

    def set_error(self, part: str, problem: str | None) -> None:
        if self._errors.get(part) == problem:
            return
        if problem is None:
            del self._errors[part]
        else:
            self._errors[part] = problem
        self.send(InboxChanged())

    def report(self) -> Notified:
        return Notified(
            webhook_path=self.path if self.token else None,
            last_received_time=units.rfc_3339(self.received_at) if self.received_at else None,
            message=printable("; ".join(self._errors.values()), 1024) or None,
        )
