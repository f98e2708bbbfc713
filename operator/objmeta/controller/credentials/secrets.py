"""Notices that a Secret has changed, with the right to `get` alone."""

from objmeta.controller.kube import Kube, KubeError
from objmeta.stores.recent import Recent

POLL_EVERY = 15.0
# Policies that share a Secret share a look at it. With POLL_EVERY, under half a minute.
FRESH_FOR = 10.0


class SecretVersions:
    def __init__(self) -> None:
        self._versions: Recent[str | None] = Recent(FRESH_FOR)

    async def of(self, kube: Kube, path: str, *, afresh: bool = False) -> str | None:
        """Empty if there is none that we may read; None if the API server does not say."""
        return await self._versions.get(path, lambda: _look(kube, path), afresh=afresh)


async def _look(kube: Kube, path: str) -> str | None:
    try:
        return str((await kube.get(path))["metadata"].get("resourceVersion", "0"))
    except KubeError as error:
        return None if error.is_transient else ""
