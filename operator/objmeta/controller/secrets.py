"""Notices that a Secret has changed, with the right to `get` alone."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from objmeta.controller.kube import Kube, KubeError

POLL_EVERY = 15.0
# Policies that share a Secret share a look at it. With POLL_EVERY, under half a minute.
_FRESH_FOR = 10.0


class Looks:
    def __init__(self) -> None:
        self._looks: dict[str, tuple[float, asyncio.Future[str | None]]] = {}  # oldest first

    async def at(
        self, name: str, look: Callable[[], Awaitable[str | None]], *, afresh: bool = False
    ) -> str | None:
        now = time.monotonic()
        while self._looks and now - next(iter(self._looks.values()))[0] > _FRESH_FOR:
            del self._looks[next(iter(self._looks))]
        if afresh or name not in self._looks:
            self._looks.pop(name, None)
            self._looks[name] = now, asyncio.ensure_future(look())
        return await asyncio.shield(self._looks[name][1])


class SecretVersions(Looks):
    async def of(self, kube: Kube, path: str, *, afresh: bool = False) -> str | None:
        """Empty if there is none that we may read; None if the API server does not say."""
        return await self.at(path, lambda: _look(kube, path), afresh=afresh)


async def _look(kube: Kube, path: str) -> str | None:
    try:
        return str((await kube.get(path))["metadata"].get("resourceVersion", "0"))
    except KubeError as error:
        return None if error.is_transient else ""
