"""Notices by polling that a Secret has changed, so that the right to `get` it is enough."""

from objmeta.controller.kube import Kube, KubeError
from objmeta.stores.recent import Recent

POLL_EVERY = 15.0
# Policies that share a Secret share one read of it for this many seconds. Together with POLL_EVERY,
# a change is noticed in under half a minute.
FRESH_FOR = 10.0


class SecretVersions:
    """A short-lived cache of the resourceVersions of Secrets."""

    def __init__(self) -> None:
        self._versions: Recent[str | None] = Recent(FRESH_FOR)

    async def of(self, kube: Kube, path: str, *, afresh: bool = False) -> str | None:
        """Returns the resourceVersion of the Secret at `path`.

        It is empty if there is no Secret that we may read, and None if the API server does not say.
        """
        return await self._versions.get(path, lambda: _read_version(kube, path), afresh=afresh)


async def _read_version(kube: Kube, path: str) -> str | None:
    try:
        return str((await kube.get(path))["metadata"].get("resourceVersion", "0"))
    except KubeError as error:
        return None if error.is_transient else ""
