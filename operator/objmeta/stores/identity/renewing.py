"""Keeps the keys of one identity until it is time to renew them."""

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
    def __init__(self, fetch: Callable[[], Awaitable[Credentials]]) -> None:
        self._fetch = fetch
        self._keys: Credentials | None = None
        self._fetching = asyncio.Lock()

    @property
    def is_spent(self) -> bool:
        is_stale = not self._keys or time.time() >= self._keys.renew_at
        return is_stale and not self._fetching.locked()

    async def __call__(self) -> Credentials:
        async with self._fetching:
            if not self._keys or time.time() >= self._keys.renew_at:
                self._keys = await self._fetch()
            return self._keys


def from_token_file(file: Path, identity: Identity, url: str, transport: Transport) -> Renewing:
    """The file is read for each renewal, since whoever wrote it renews the token."""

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
