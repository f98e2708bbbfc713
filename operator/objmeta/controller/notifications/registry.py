"""Keeps a inbox for each policy that has notifications, whether we lead or stand by."""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Callable

from objmeta.back_off import BackOff
from objmeta.controller.credentials import secrets
from objmeta.controller.kube import Kube
from objmeta.controller.metrics import Metrics, PolicyMetrics
from objmeta.controller.notifications.inbox import Inbox
from objmeta.controller.notifications.relay import relay_keys
from objmeta.controller.notifications.tokens import TokenError, read_token
from objmeta.controller.resource import Resource
from objmeta.engine.tasks import task_group
from objmeta.stores.errors import SpecError, TransientError

# Keys that may wait: for one policy, unless its share of those for all is less.
MAX_WAITING, _FOR_ALL, _LEAST_SHARE = 20_000, 200_000, 200
_NO_WEBHOOK = "this installation serves no webhook; set the chart's webhook.enabled"

log = logging.getLogger(__name__)


class NotificationRegistry:
    def __init__(self, kube: Kube, metrics: Metrics, *, has_webhook: bool) -> None:
        self._kube = kube
        self._metrics = metrics
        self._has_webhook = has_webhook
        self._inboxes: dict[str, Inbox] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._first_looks: dict[str, asyncio.Event] = {}
        self.is_closing = False  # What it accepted now would die with the process.
        self.leader_address: Callable[[], str | None] = lambda: None  # while it is another replica

    def find(self, namespace: str, name: str) -> Inbox | None:
        return self._inboxes.get(f"{namespace}/{name}")

    def resources(self) -> list[Resource]:
        return [inbox.resource for inbox in self._inboxes.values()]

    def observe(self, resource: Resource) -> None:
        name = str(resource)
        if inbox := self._inboxes.get(name):
            if inbox.resource.uid != resource.uid or resource.is_being_deleted:
                self.forget(inbox.resource)
            elif inbox.resource.generation >= resource.generation:
                return
        policy = None
        if "notifications" in resource.spec and not resource.is_being_deleted:
            with contextlib.suppress(SpecError):
                policy = resource.parse()
        if policy is None:
            self.forget(resource)
            return
        if inbox := self._inboxes.get(name):
            self._tasks[name].cancel()
            inbox.serve(resource, policy)
        else:
            metrics = PolicyMetrics(self._metrics, resource.namespace, resource.name)
            inbox = self._inboxes[name] = Inbox(resource, policy, metrics, self.capacity)
        self._first_looks[name] = asyncio.Event()
        self._tasks[name] = asyncio.create_task(self._tend(inbox, self._first_looks[name]))

    def forget(self, resource: Resource) -> None:
        inbox = self._inboxes.get(name := str(resource))
        if inbox and inbox.resource.uid == resource.uid:
            del self._inboxes[name]
            self._first_looks.pop(name).set()
            self._tasks.pop(name).cancel()
            inbox.token = None
            self._metrics.drop_notifications(resource.namespace, resource.name)

    async def await_tokens(self) -> None:
        """So that a new replica is not ready before it would let the senders in."""
        for name in list(self._first_looks):
            if look := self._first_looks.get(name):
                await look.wait()

    async def aclose(self) -> None:
        tasks = list(self._tasks.values())
        for resource in self.resources():
            self.forget(resource)
        await asyncio.gather(*tasks, return_exceptions=True)

    def capacity(self) -> int:
        return max(_LEAST_SHARE, min(MAX_WAITING, _FOR_ALL // max(1, len(self._inboxes))))

    async def _tend(self, inbox: Inbox, has_looked: asyncio.Event) -> None:
        notifications = inbox.policy.spec.notifications
        webhook = notifications and notifications.webhook
        try:
            if not (webhook and self._has_webhook):
                inbox.token = None
                inbox.set_error("token", _NO_WEBHOOK if webhook else None)
                return
            async with task_group() as tasks:
                tasks.create_task(relay_keys(inbox, lambda: self.leader_address()))
                # The first looks come soon, as the Secret is often applied just after the policy.
                back_off = BackOff(first=1, longest=secrets.POLL_EVERY)
                for looks in itertools.count(1):
                    await self._look_at_token(inbox, webhook.secret_ref.name)
                    has_looked.set()
                    await asyncio.sleep(back_off.longest if inbox.token else back_off.pause(looks))
        except Exception:
            inbox.token = None
            log.exception("the webhook is closed", extra={"policy": str(inbox.resource)})
        finally:
            has_looked.set()

    async def _look_at_token(self, inbox: Inbox, secret: str) -> None:
        had_token = inbox.token is not None
        try:
            inbox.token = await read_token(self._kube, inbox.resource.namespace, secret)
            inbox.set_error("token", None)
        except TransientError:
            pass  # The last token holds through an outage.
        except TokenError as error:
            inbox.token = None
            inbox.set_error("token", str(error))
        if had_token != (inbox.token is not None):
            inbox.note_changed()
