"""This module caches the keys of one identity until it is time to renew them."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from objmeta.policy.models import Identity
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import AbsentCredentialsError
from objmeta.stores.http.transport import Transport
from objmeta.stores.identity.trading import trade

_MAX_TOKEN_BYTES = 64 * 1024


class Renewing:
    """A source of credentials that calls `fetch` again only when they are due for renewal."""

    def __init__(self, fetch: Callable[[], Awaitable[Credentials]]) -> None:
        self._fetch = fetch
        self._keys: Credentials | None = None
        self._fetching = asyncio.Lock()

    @property
    def is_spent(self) -> bool:
        """Whether this holds no fresh keys and is fetching none, so that it can be dropped."""
        is_stale = not self._keys or time.time() >= self._keys.renew_at
        return is_stale and not self._fetching.locked()

    async def __call__(self) -> Credentials:
        async with self._fetching:
            if not self._keys or time.time() >= self._keys.renew_at:
                self._keys = await self._fetch()
            return self._keys


def from_token_file(file: Path, identity: Identity, url: str, transport: Transport) -> Renewing:
    """Returns a source of keys for the ID token in `file`.

    The file is read again for each renewal, because whoever wrote it also renews the token.
    """

    async def fetch() -> Credentials:
        return await trade(await asyncio.to_thread(_token_in, file), identity, url, transport)

    return Renewing(fetch)


def _token_in(file: Path) -> str:
    try:
        with file.open("rb") as content:
            token = content.read(_MAX_TOKEN_BYTES).decode("utf-8-sig", "replace").strip()
    except OSError as error:
        cause = error.strerror
    else:
        if token:
            return token
        cause = "it is empty"
    raise AbsentCredentialsError(
        "MissingCredentials", f"cannot read the token file {file}: {cause}"
    )
