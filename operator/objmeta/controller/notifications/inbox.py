"""Where one policy's notifications arrive, on every replica and through all its generations."""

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
Waiter = Callable[[bool], None]  # It is told once for each key whether that was dealt with.

_CHARACTERS_A_PLACE = 128
_NO_SUBSCRIPTION = (
    "a topic asked to confirm a subscription, but no URL in a body is ever fetched; "
    "subscribe an SQS queue instead"
)


class KeyReceiver(Protocol):
    """The leader's state of the policy, to which an inbox hands on what arrives."""

    def enqueue(self, keys: list[str], waiter: Waiter | None = None) -> None:
        """Called with the selected keys of a notification."""

    def note_keys_lost(self) -> None:
        """Called when notified keys had to be dropped, and nobody knows which."""

    def note_inbox_changed(self) -> None:
        """Called when `Inbox.report` would say something new."""

    async def persist_pending_keys(self) -> bool:
        """Makes sure that a crash will not hide the keys. Returns True if it had to save."""


class WaitingKeys(NamedTuple):
    """What an inbox has kept while it had no receiver."""

    keys: list[str]
    has_lost_keys: bool


def places_of(key: str) -> int:
    """How much of a queue's capacity a key takes. Long keys take more, to bound the memory."""
    return 1 + len(key) // _CHARACTERS_A_PLACE


class Inbox:
    """Hands keys to its receiver. On a standby it has none, and keeps them for the leader."""

    def __init__(
        self,
        resource: Resource,
        policy: Policy,
        metrics: PolicyMetrics,
        capacity: Callable[[], int],
    ) -> None:
        self._metrics = metrics
        self._capacity = capacity
        self._errors: dict[str, str] = {}  # by the part that has the error, such as "token"
        self._backlog: dict[str, None] = {}  # a set of keys, in the order of their arrival
        self._places = 0
        self._has_lost_keys = False
        self.has_backlog = asyncio.Event()
        self.receiver: KeyReceiver | None = None
        self.path = f"/hooks/{resource}"
        self.token: Token | None = None
        self.received_at: float | None = None
        self.serve(resource, policy)

    def serve(self, resource: Resource, policy: Policy) -> None:
        """Moves on to a generation of the policy."""
        self.resource = resource
        self.policy = policy
        self._rulebook = Rulebook(policy.spec)
        self._errors.clear()

    def attach(self, receiver: KeyReceiver | None) -> None:
        """Hands the backlog, and all later keys, to the receiver."""
        self.receiver = receiver
        if receiver:
            self.put_back(self.take_backlog())

    def enqueue(self, keys: list[str], waiter: Waiter | None = None) -> None:
        if self.receiver:
            self.receiver.enqueue(keys, waiter)
            return
        for key in keys:
            if key not in self._backlog:
                self._places += places_of(key)
                self._backlog[key] = None
        if self._places > self._capacity():
            self.note_keys_lost()
        self.has_backlog.set()

    def note_keys_lost(self) -> None:
        """The leader will read every object again, so the backlog is of no use any more."""
        if self.receiver:
            self.receiver.note_keys_lost()
            return
        self._backlog = {}
        self._places = 0
        self._has_lost_keys = True
        self.has_backlog.set()

    def note_changed(self) -> None:
        if self.receiver:
            self.receiver.note_inbox_changed()

    def take_backlog(self, most: int | None = None) -> WaitingKeys:
        """What the taker cannot deliver, it must `put_back`."""
        taken = WaitingKeys(list(islice(self._backlog, most)), self._has_lost_keys)
        for key in taken.keys:
            self._places -= places_of(key)
            del self._backlog[key]
        self._has_lost_keys = False
        if not self._backlog:
            self.has_backlog.clear()
        return taken

    def put_back(self, taken: WaitingKeys) -> None:
        if taken.has_lost_keys:
            self.note_keys_lost()
        self.enqueue(taken.keys)

    async def keys_in(self, body: bytes, source: Source | None) -> list[str]:
        """The keys of a notification that the policy selects. Raises UnreadableError.

        There is no source if another replica has counted the notification already.
        """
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
        self.note_changed()
        return keys

    def set_error(self, part: str, problem: str | None) -> None:
        """Sets what the status says is wrong with one part. None clears it."""
        if self._errors.get(part) == problem:
            return
        if problem is None:
            del self._errors[part]
        else:
            self._errors[part] = problem
        self.note_changed()

    def report(self) -> Notified:
        """The policy's `status.notifications`."""
        return Notified(
            webhook_path=self.path if self.token else None,
            last_received_time=units.rfc_3339(self.received_at) if self.received_at else None,
            message=printable("; ".join(self._errors.values()), 1024) or None,
        )
