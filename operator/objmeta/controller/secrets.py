"""Notices that a Secret has changed, with the right to `get` alone."""

import asyncio
import time

from objmeta.controller.kube import Kube, KubeError

POLL_EVERY = 15.0
# Policies that share a Secret share a look at it. With POLL_EVERY, under half a minute.
_FRESH_FOR = 10.0


class SecretVersions:
    def __init__(self) -> None:
        self._looks: dict[str, tuple[float, asyncio.Task[str | None]]] = {}  # oldest first

    async def of(self, kube: Kube, path: str, *, afresh: bool = False) -> str | None:
        """Empty if there is none that we may read; None if the API server does not say."""
        now = time.monotonic()
        while self._looks and now - next(iter(self._looks.values()))[0] > _FRESH_FOR:
            del self._looks[next(iter(self._looks))]
        if afresh or path not in self._looks:
            self._looks.pop(path, None)
            self._looks[path] = now, asyncio.create_task(_look(kube, path))
        return await asyncio.shield(self._looks[path][1])


async def _look(kube: Kube, path: str) -> str | None:
    try:
        return str((await kube.get(path))["metadata"].get("resourceVersion", "0"))
    except KubeError as error:
        return None if error.is_transient else ""
