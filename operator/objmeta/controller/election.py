"""Elects a leader among the operator's replicas, on a Lease.

The client library's election is not used: a renewal that hangs would keep it leading past its
lease.
"""

import asyncio
import contextlib
import logging
import secrets
import socket
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from objmeta.controller.kube import Json, Kube, KubeError
from objmeta.engine.tasks import task_group

LEASE_SECONDS = 15
# The leader stops this long after its last renewal, well before another may begin.
_RENEW_DEADLINE = 10.0
_RETRY = 2.0
_ADDRESS = "objmeta.dev/webhook-address"
# An attempt at the lease has this many seconds, so that one that hangs leaves time for another.
_ATTEMPT_TIMEOUT = 3.0

log = logging.getLogger(__name__)


class Election:
    """This replica's part in the election: it acquires, renews and releases the Lease."""

    def __init__(
        self,
        kube: Kube,
        namespace: str,
        name: str,
        identity: str | None,
        address: str | None = None,
    ) -> None:
        """`address` is where the other replicas reach this one's webhook."""
        self._address = address
        # This is the leader's webhook address, and is set only while another replica leads.
        self.leader_address: str | None = None
        self._kube = kube
        self._name = name
        self._leases = f"/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases"
        self._identity = f"{identity or socket.gethostname()}_{secrets.token_hex(4)}"
        # Clocks differ, so a lease is stale when it has stood unchanged for its duration by this
        # replica's clock.
        self._observed: Json | None = None
        self._observed_at = 0.0

    async def run(self, lead: Callable[[], Awaitable[None]]) -> None:
        """Runs `lead` whenever the lease is ours, and cancels it when it may no longer be."""
        try:
            while True:
                if (renewed_at := await self._try_to_hold()) is not None:
                    log.info("leading, as %s", self._identity)
                    with contextlib.suppress(TimeoutError):
                        await self._lead_while_held(lead, renewed_at)
                    log.warning("cannot renew the lease; standing by")
                await asyncio.sleep(_RETRY)
        finally:
            await self._release()

    async def _lead_while_held(
        self, lead: Callable[[], Awaitable[None]], renewed_at: float
    ) -> None:
        """Runs `lead` and renews the lease. Raises TimeoutError when a renewal is overdue."""

        async def renew(deadline: asyncio.Timeout) -> None:
            while True:
                await asyncio.sleep(_RETRY)
                moment = await self._try_to_hold()
                if moment is not None and not deadline.expired():
                    deadline.reschedule(moment + _RENEW_DEADLINE)

        async with (
            asyncio.timeout_at(renewed_at + _RENEW_DEADLINE) as deadline,
            task_group() as tasks,
        ):
            tasks.create_task(renew(deadline))
            await lead()

    async def _try_to_hold(self) -> float | None:
        """Acquires or renews the lease. Returns the loop time from which it is ours, or None."""
        try:
            async with asyncio.timeout(_ATTEMPT_TIMEOUT):
                return await self._hold()
        except TimeoutError:
            log.warning("cannot reach the lease: no answer within %g s", _ATTEMPT_TIMEOUT)
            return None

    async def _hold(self) -> float | None:
        now = asyncio.get_running_loop().time()
        try:
            lease = await self._kube.find(f"{self._leases}/{self._name}")
            if lease is None:
                fresh = {
                    "metadata": self._with_address({"name": self._name}),
                    "spec": self._held({"leaseTransitions": -1}),
                }
                await self._kube.create(self._leases, fresh)
                self.leader_address = None
                return now
            spec = lease.get("spec", {})
            if not self._is_free(spec):
                self.leader_address = (lease["metadata"].get("annotations") or {}).get(_ADDRESS)
                return None
            self.leader_address = None
            ours = {"metadata": self._with_address(lease["metadata"]), "spec": self._held(spec)}
            # The lease's resourceVersion makes this fail if another has got there first.
            await self._kube.replace(f"{self._leases}/{self._name}", lease | ours)
        except KubeError as error:
            if error.status != 409:
                log.warning("cannot reach the lease: %s", error)
            return None
        return now

    def _is_free(self, spec: Json) -> bool:
        """Returns whether the lease is stale, released or already ours."""
        now = asyncio.get_running_loop().time()
        if spec != self._observed:
            self._observed = spec
            self._observed_at = now
        is_stale = now - self._observed_at > spec.get("leaseDurationSeconds", LEASE_SECONDS)
        return is_stale or spec.get("holderIdentity") in (None, "", self._identity)

    def _with_address(self, metadata: Json) -> Json:
        annotations = (metadata.get("annotations") or {}) | {_ADDRESS: self._address or ""}
        return metadata | {"annotations": annotations}

    def _held(self, spec: Json) -> Json:
        """Returns the lease's spec with this replica as its holder, freshly renewed."""
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        if spec.get("holderIdentity") != self._identity:
            spec = {"acquireTime": now, "leaseTransitions": spec.get("leaseTransitions", 0) + 1}
        return spec | {
            "holderIdentity": self._identity,
            "leaseDurationSeconds": LEASE_SECONDS,
            "renewTime": now,
        }

    async def _release(self) -> None:
        """Gives the lease up, so that another replica need not wait for it to run out."""
        with contextlib.suppress(KubeError, TimeoutError):
            async with asyncio.timeout(_RETRY):
                path = f"{self._leases}/{self._name}"
                lease = await self._kube.get(path)
                if lease["spec"].get("holderIdentity") == self._identity:
                    lease["spec"]["holderIdentity"] = ""
                    await self._kube.replace(path, lease)
