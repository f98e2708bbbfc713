"""This module reads a bucket's versioning, lock and encryption settings, each only once."""

import re
from collections import defaultdict
from collections.abc import Awaitable, Mapping
from functools import partial
from typing import NamedTuple, Protocol

from objmeta.stores.errors import CredentialsError, TransientError
from objmeta.stores.http.session import Reply
from objmeta.stores.once import Once
from objmeta.stores.rest.failures import error_for

FIRST_BYTE = {"range": "bytes=0-0"}


class Send(Protocol):
    """Sends a signed request for a key, or for the bucket if the key is empty."""

    def __call__(
        self,
        method: str,
        key: str,
        query: Mapping[str, str | None] | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes = b"",
        max_bytes: int = ...,
        extra_seconds: int = 0,
    ) -> Awaitable[Reply]: ...


class Locks(NamedTuple):
    """A bucket's object lock configuration."""

    enabled: bool | None  # None if the credentials may not read the configuration
    default: str = ""  # the retention that every new version gets, in words


class BucketSettings:
    """Fetches each of a bucket's settings on first use, and caches it."""

    def __init__(self, send: Send, vendor: str) -> None:
        self._send = send
        self._vendor = vendor
        self._replies: dict[str, Once[Reply]] = defaultdict(Once)
        self._locks: Locks | None = None
        self._has_shown_versions = False

    def note_versions(self) -> None:
        """Records that a reply had a version id, which shows that the bucket keeps versions."""
        self._has_shown_versions = True

    async def versioning(self) -> str | None:
        """Returns Enabled or Suspended, or "" if versioning was never on, or None if unknown."""
        reply = await self._of_bucket("versioning")
        if status := element(reply, "Status", "Enabled|Suspended"):
            return status
        if self._has_shown_versions:
            return "Enabled"
        return None if reply.status == 403 else ""

    async def locks(self) -> Locks:
        self._locks = self._locks or _locks_in(await self._of_bucket("object-lock"))
        return self._locks

    async def encryption(self) -> str | None:
        """Returns the default algorithm, or None if the credentials may not read it."""
        reply = await self._of_bucket("encryption")
        return None if reply.status == 403 else element(reply, "SSEAlgorithm")

    async def allow_deletion(self) -> bool:
        """Whether a new object is certain not to be locked, so that it could be deleted."""
        locks = await self.locks()
        return not locks.default and (locks.enabled is not None or not await self.versioning())

    async def ask(self, key: str, subresource: str) -> Reply:
        """Fetches a subresource of an object, or of the bucket if the key is empty.

        A refusal is returned like any other reply. Only transient and credentials errors are
        raised.
        """
        # A store that does not know the subresource sends the object or a listing instead, so the
        # request asks for as little of those as it can.
        query, headers = ({}, FIRST_BYTE) if key else ({"max-keys": "0"}, {})
        reply = await self._send("GET", key, {subresource: None, **query}, headers)
        error = error_for(reply, self._vendor, "")
        if not reply.ok and isinstance(error, TransientError | CredentialsError):
            raise error
        return reply

    async def _of_bucket(self, subresource: str) -> Reply:
        return await self._replies[subresource].get(partial(self.ask, "", subresource))


def _locks_in(reply: Reply) -> Locks:
    if reply.status == 403:
        return Locks(None)
    for unit in ("Days", "Years"):
        if (amount := element(reply, unit, r"\d+")) and int(amount):
            return Locks(True, f"{element(reply, 'Mode')} for {amount} {unit.lower()}")
    return Locks(element(reply, "ObjectLockEnabled") == "Enabled")


def element(reply: Reply, name: str, value: str = r"[\w:.+-]{1,128}") -> str:
    """Returns the text of the first XML element with this name whose text matches `value`.

    By default `value` matches a plain word. The result is empty if there is no such element, or if
    the reply is an error.
    """
    found = re.search(rf"<{name}>\s*({value})\s*</".encode(), reply.body) if reply.ok else None
    return found[1].decode() if found else ""
