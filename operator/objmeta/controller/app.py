"""Puts the operator's parts together, and runs them until the process is told to stop."""

import asyncio
import logging
import socket
from collections.abc import Coroutine, Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from typing import Any

from objmeta import __version__
from objmeta.controller.credentials.identities import Identities
from objmeta.controller.election import Election
from objmeta.controller.inventory import Inventory
from objmeta.controller.kube import Kube, KubeError, log_in
from objmeta.controller.metrics import Metrics
from objmeta.controller.notifications.registry import NotificationRegistry
from objmeta.controller.notifications.webhook import serve_webhook
from objmeta.controller.probes import serve_probes
from objmeta.controller.scheduler import Scheduler
from objmeta.controller.services import Services
from objmeta.controller.sharding.client import JobSettings
from objmeta.controller.watch import watch_policies
from objmeta.engine.connection import Runtime
from objmeta.stores.identity.exchanges import TokenExchange

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OperatorSettings:
    """The options with which the operator is started."""

    namespaces: Sequence[str]  # empty for all namespaces
    # This is the Lease's namespace and name, or None to work without a leader election.
    lease: tuple[str, str] | None
    identity: str | None
    address: str | None
    port: int | None
    resync_interval: float
    jobs: JobSettings | None
    webhook_port: int | None = None
    pod_ip: str | None = None  # where the other replicas reach this one
    token_exchanges: Sequence[TokenExchange] = ()


class StartupError(Exception):
    """The operator cannot start. The message is for the user."""


async def run_operator(settings: OperatorSettings, runtime: Runtime) -> None:
    async with AsyncExitStack() as stack:
        try:
            kube = await stack.enter_async_context(aclosing(Kube(await log_in())))
            metrics = Metrics()
            notifications = NotificationRegistry(
                kube, metrics, has_webhook=settings.webhook_port is not None
            )
            await stack.enter_async_context(aclosing(notifications))
            services = Services(
                kube,
                runtime,
                metrics,
                settings.jobs,
                identities=Identities(settings.token_exchanges),
                mailroom=notifications,
            )
            operator = _Operator(settings, services)
            await operator.start(stack)
        except KubeError as error:
            advice = (
                "; install the CRD, with the chart or from crds/" if error.status == 404 else ""
            )
            raise StartupError(f"cannot list the policies: {error}{advice}") from None
        except OSError as error:
            raise StartupError(f"cannot start: {error.strerror or error}") from None
        stack.push_async_callback(operator.stop)
        await watch_policies(settings.namespaces, operator.inventory.on_watch_event, operator.stop)


class _Operator:
    """Owns the operator's servers and background loops, and answers its probes."""

    def __init__(self, settings: OperatorSettings, services: Services) -> None:
        self._settings = settings
        self._services = services
        self._scheduler = Scheduler(services)
        self.inventory = Inventory(
            services.kube,
            settings.namespaces,
            self._scheduler,
            lambda name, is_readable: services.metrics.namespace_readable.labels(name).set(
                is_readable
            ),
        )
        self._loops: list[asyncio.Task[None]] = []

    async def start(self, stack: AsyncExitStack) -> None:
        """Starts the servers and the loops. The servers end when `stack` is closed."""
        settings = self._settings
        notifications = self._services.notifications
        assert notifications
        # The policies are listed first, as kopf would wait in silence for a missing CRD or
        # permission.
        for resource in await self.inventory.list_policies():
            notifications.observe(resource)
        if settings.webhook_port is not None:
            await notifications.await_tokens()
            await stack.enter_async_context(
                serve_webhook(
                    settings.address, settings.webhook_port, notifications, self._services.metrics
                )
            )
        if settings.port is not None:
            registry = self._services.metrics.registry
            probes = serve_probes(
                settings.address, settings.port, self._liveness, self._readiness, registry
            )
            await stack.enter_async_context(probes)
        if settings.lease:
            # The election has a client of its own, so that a renewal never queues behind the
            # policies' requests.
            kube = await stack.enter_async_context(aclosing(Kube(await log_in())))
            election = Election(kube, *settings.lease, settings.identity, _own_webhook(settings))
            notifications.leader_address = lambda: election.leader_address
            self._spawn(election.run(self._lead))
        else:
            self._spawn(self._lead())
        self._spawn(self.inventory.keep_in_step(settings.resync_interval))
        scope = ", ".join(settings.namespaces) or "all namespaces"
        log.info("objmeta %s is watching %s", __version__, scope)

    async def stop(self) -> None:
        # The scheduler drains first, while the lease is still being renewed.
        await self._scheduler.stop()
        loops = self._loops
        self._loops = []
        for loop in loops:
            loop.cancel()
        await asyncio.gather(*loops, return_exceptions=True)

    async def _lead(self) -> None:
        """Runs the scheduler until this task is cancelled."""
        try:
            self._services.metrics.leader.set(1)
            await self._start_scheduler()
            await asyncio.Event().wait()
        finally:
            self._services.metrics.leader.set(0)
            await self._scheduler.stop(is_leading=False)

    async def _start_scheduler(self) -> None:
        while True:
            try:
                return await self.inventory.start_scheduler()
            except KubeError as error:
                log.warning("cannot list the policies: %s", error)
                await asyncio.sleep(1)

    def _spawn(self, loop: Coroutine[Any, Any, None]) -> None:
        self._loops.append(asyncio.create_task(loop))
        self._loops[-1].add_done_callback(_log_crash)

    def _liveness(self) -> str | None:
        """Returns why the process needs a restart, or None.

        The reason is never a bucket or the API server, as a restart would mend neither.
        """
        if self._scheduler.has_crashed or any(loop.done() for loop in self._loops):
            return "the scheduler is dead"
        return None if self.inventory.is_watch_alive else "the watch is dead"

    def _readiness(self) -> str | None:
        return None if self.inventory.is_api_reachable else "the policies cannot be listed"


def _own_webhook(settings: OperatorSettings) -> str | None:
    """Returns the host and port at which other replicas reach this one's webhook, if any."""
    if settings.webhook_port is None:
        return None
    host = settings.pod_ip or settings.address or socket.gethostname()
    return f"[{host}]:{settings.webhook_port}" if ":" in host else f"{host}:{settings.webhook_port}"


def _log_crash(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and (error := task.exception()):
        log.error("a loop of the operator crashed", exc_info=error)
