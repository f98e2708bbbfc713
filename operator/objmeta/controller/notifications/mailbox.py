"""Where one policy's notifications arrive, on every replica, through all its generations."""

import asyncio
import time
from collections.abc import Callable
from typing import Literal

from objmeta.controller.metrics import PolicyMetrics
from objmeta.controller.notifications.bodies import UnreadableError, read_notice
from objmeta.controller.notifications.inbox import Inbox
from objmeta.controller.notifications.tokens import Token
from objmeta.controller.resource import Resource
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import Rulebook

Source = Literal["webhook", "sqs"]

_NO_SUBSCRIPTION = (
    "a topic asked to confirm a subscription, but no URL in a body is ever fetched; "
    "subscribe an SQS queue instead"
)


class Mailbox:
    def __init__(
        self,
        resource: Resource,
        policy: Policy,
        metrics: PolicyMetrics,
        capacity: Callable[[], int],
    ) -> None:
        self.inbox = Inbox(capacity)
        self.metrics = metrics
        self.path = f"/hooks/{resource}"
        self.token: Token | None = None
        self.received_at: float | None = None
        self.problems: dict[str, str] = {}  # by what has them
        self.has_news = asyncio.Event()  # for the status
        self.serve(resource, policy)

    def serve(self, resource: Resource, policy: Policy) -> None:
        self.resource, self.policy = resource, policy
        self._rulebook = Rulebook(policy.spec)
        self.problems.clear()

    def keys_in(self, body: bytes, source: Source | None) -> list[str]:
        """The selected ones. There is no source if another replica has counted the notification."""
        try:
            notice = read_notice(body, self.policy.spec.bucket)
        except UnreadableError as error:
            if source:
                self.metrics.notified(source, "invalid")
                self.complain("body", f"the last notification was refused: {error}")
            raise
        self.complain("body", _NO_SUBSCRIPTION if notice.asks_to_subscribe else None)
        keys = [key for key in notice.keys if self._rulebook.selects(key)]
        keys = [] if self.policy.spec.suspend else keys
        if source:
            self.metrics.notified(source, "accepted" if keys else "ignored")
        self.received_at = time.time()
        self.has_news.set()
        return keys

    def complain(self, part: str, problem: str | None) -> None:
        if self.problems.get(part) == problem:
            return
        if problem is None:
            del self.problems[part]
        else:
            self.problems[part] = problem
        self.has_news.set()
