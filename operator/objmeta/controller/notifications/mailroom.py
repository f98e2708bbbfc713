"""Keeps a mailbox for each policy that has notifications, whether we lead or stand by."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from objmeta.controller.credentials import secrets
from objmeta.controller.kube import Kube
from objmeta.controller.metrics import Metrics, PolicyMetrics
from objmeta.controller.notifications.mailbox import Mailbox, MailboxChanged
from objmeta.controller.notifications.relay import relay_keys
from objmeta.controller.notifications.tokens import TokenError, read_token
from objmeta.controller.resource import Resource
from objmeta.engine.tasks import task_group
from objmeta.stores.errors import SpecError, TransientError

# Keys that may wait: for one policy, unless its share of those for all is less.
MAX_WAITING, _FOR_ALL, _LEAST_SHARE = 20_000, 200_000, 200
_NO_WEBHOOK = "this installation serves no webhook; set the chart's webhook.enabled"

log = logging.getLogger(__name__)


class Mailroom:
    def __init__(self, kube: Kube, metrics: Metrics, *, has_webhook: bool) -> None:
        self._kube = kube
        self._metrics = metrics
        self._has_webhook = has_webhook
        self._mailboxes: dict[str, Mailbox] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._first_looks: dict[str, asyncio.Event] = {}
        self.is_closing = False  # What it accepted now would die with the process.
        self.leader_address: Callable[[], str | None] = lambda: None  # while it is another replica

    def find(self, namespace: str, name: str) -> Mailbox | None:
        return self._mailboxes.get(f"{namespace}/{name}")

    def resources(self) -> list[Resource]:
        return [mailbox.resource for mailbox in self._mailboxes.values()]

    def observe(self, resource: Resource) -> None:
        name = str(resource)
        if mailbox := self._mailboxes.get(name):
            if mailbox.resource.uid != resource.uid or resource.is_being_deleted:
                self.forget(mailbox.resource)
            elif mailbox.resource.generation >= resource.generation:
                return
        policy = None
        if "notifications" in resource.spec and not resource.is_being_deleted:
            with contextlib.suppress(SpecError):
                policy = resource.parse()
        if policy is None:
            self.forget(resource)
            return
        if mailbox := self._mailboxes.get(name):
            self._tasks[name].cancel()
            mailbox.serve(resource, policy)
        else:
            metrics = PolicyMetrics(self._metrics, resource.namespace, resource.name)
            mailbox = self._mailboxes[name] = Mailbox(resource, policy, metrics, self.capacity)
        self._first_looks[name] = asyncio.Event()
        self._tasks[name] = asyncio.create_task(self._tend(mailbox, self._first_looks[name]))

    def forget(self, resource: Resource) -> None:
        mailbox = self._mailboxes.get(name := str(resource))
        if mailbox and mailbox.resource.uid == resource.uid:
            del self._mailboxes[name]
            self._first_looks.pop(name).set()
            self._tasks.pop(name).cancel()
            mailbox.token = None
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
        return max(_LEAST_SHARE, min(MAX_WAITING, _FOR_ALL // max(1, len(self._mailboxes))))

    async def _tend(self, mailbox: Mailbox, has_looked: asyncio.Event) -> None:
        notifications = mailbox.policy.spec.notifications
        webhook = notifications and notifications.webhook
        try:
            if not (webhook and self._has_webhook):
                mailbox.token = None
                mailbox.complain("token", _NO_WEBHOOK if webhook else None)
                return
            async with task_group() as tasks:
                tasks.create_task(relay_keys(mailbox, lambda: self.leader_address()))
                pause = 0.5  # The Secret is often applied just after the policy.
                while True:
                    await self._look_at_token(mailbox, webhook.secret_ref.name)
                    has_looked.set()
                    pause = min(2 * pause, secrets.POLL_EVERY)
                    await asyncio.sleep(secrets.POLL_EVERY if mailbox.token else pause)
        except Exception:
            mailbox.token = None
            log.exception("the webhook is closed", extra={"policy": str(mailbox.resource)})
        finally:
            has_looked.set()

    async def _look_at_token(self, mailbox: Mailbox, secret: str) -> None:
        had_token = mailbox.token is not None
        try:
            mailbox.token = await read_token(self._kube, mailbox.resource.namespace, secret)
            mailbox.complain("token", None)
        except TransientError:
            pass  # The last token holds through an outage.
        except TokenError as error:
            mailbox.token = None
            mailbox.complain("token", str(error))
        if had_token != (mailbox.token is not None):
            mailbox.send(MailboxChanged())
