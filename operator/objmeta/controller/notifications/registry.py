"""Keeps an inbox for each policy that has notifications, on the leader and on standbys."""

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

# This many keys may wait for one policy, unless its share of `_MAX_WAITING_IN_ALL` is less.
MAX_WAITING = 20_000
_MAX_WAITING_IN_ALL = 200_000
_LEAST_SHARE = 200  # A policy's share is never less, however many policies there are.
_NO_WEBHOOK = "this installation serves no webhook; set the chart's webhook.enabled"

log = logging.getLogger(__name__)


class NotificationRegistry:
    """Holds the policies' inboxes, each with a task that polls its token and relays its keys."""

    def __init__(self, kube: Kube, metrics: Metrics, *, has_webhook: bool) -> None:
        self._kube = kube
        self._metrics = metrics
        self._has_webhook = has_webhook
        self._inboxes: dict[str, Inbox] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._first_token_reads: dict[str, asyncio.Event] = {}
        self.is_closing = False  # While it is set, accepted keys would die with the process.
        # This returns an address only while another replica is the leader.
        self.leader_address: Callable[[], str | None] = lambda: None

    def find(self, namespace: str, name: str) -> Inbox | None:
        return self._inboxes.get(f"{namespace}/{name}")

    def resources(self) -> list[Resource]:
        return [inbox.resource for inbox in self._inboxes.values()]

    def observe(self, resource: Resource) -> None:
        """Creates, updates or removes a policy's inbox, to match the resource as it was seen."""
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
        self._first_token_reads[name] = asyncio.Event()
        self._tasks[name] = asyncio.create_task(
            self._maintain(inbox, self._first_token_reads[name])
        )

    def forget(self, resource: Resource) -> None:
        """Removes a policy's inbox, unless it belongs to another policy of the same name."""
        name = str(resource)
        inbox = self._inboxes.get(name)
        if inbox and inbox.resource.uid == resource.uid:
            del self._inboxes[name]
            self._first_token_reads.pop(name).set()
            self._tasks.pop(name).cancel()
            inbox.token = None
            self._metrics.drop_notifications(resource.namespace, resource.name)

    async def await_tokens(self) -> None:
        """Waits until each inbox has tried to read its token.

        A new replica must not be ready before it would let the senders in.
        """
        for name in list(self._first_token_reads):
            if first_read := self._first_token_reads.get(name):
                await first_read.wait()

    async def aclose(self) -> None:
        tasks = list(self._tasks.values())
        for resource in self.resources():
            self.forget(resource)
        await asyncio.gather(*tasks, return_exceptions=True)

    def capacity(self) -> int:
        """How many keys may wait for one policy. A long key counts as several."""
        return max(
            _LEAST_SHARE, min(MAX_WAITING, _MAX_WAITING_IN_ALL // max(1, len(self._inboxes)))
        )

    async def _maintain(self, inbox: Inbox, first_read: asyncio.Event) -> None:
        """Keeps an inbox's token fresh and relays its backlog, if the policy has a webhook."""
        notifications = inbox.policy.spec.notifications
        webhook = notifications and notifications.webhook
        try:
            if not (webhook and self._has_webhook):
                inbox.token = None
                inbox.set_error("token", _NO_WEBHOOK if webhook else None)
                return
            async with task_group() as tasks:
                tasks.create_task(relay_keys(inbox, lambda: self.leader_address()))
                # The first reads come soon, as the Secret is often applied just after the policy.
                back_off = BackOff(first=1, longest=secrets.POLL_EVERY)
                for reads in itertools.count(1):
                    await self._refresh_token(inbox, webhook.secret_ref.name)
                    first_read.set()
                    await asyncio.sleep(back_off.longest if inbox.token else back_off.pause(reads))
        except Exception:
            inbox.token = None
            log.exception("the webhook is closed", extra={"policy": str(inbox.resource)})
        finally:
            first_read.set()

    async def _refresh_token(self, inbox: Inbox, secret: str) -> None:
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
