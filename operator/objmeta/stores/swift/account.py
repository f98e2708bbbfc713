"""This module sends requests to a Swift account, with a token that is kept between passes."""

import asyncio
import hashlib
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import httpx

from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import (
    CredentialsError,
    NotFoundError,
    StoreError,
    TransientError,
)
from objmeta.stores.http.session import MAX_REPLY_BYTES, Reply, Session, error_by_status, identifier
from objmeta.stores.swift.login import CREDENTIAL_KEYS, Access, log_in

_MAX_LOGINS = 4096


@dataclass
class _Login:
    """A cached token, and the lock that lets only one task log in at a time."""

    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    access: Access | None = None


# Tokens last as long as the transport they were obtained through.
_LOGINS: WeakKeyDictionary[object, OrderedDict[bytes, _Login]] = WeakKeyDictionary()


def _login_for(credentials: Credentials, region: str | None, session: Session) -> _Login:
    """Returns the cached log-in, which only users of the very same credentials share."""
    values = [region, credentials.ca, *map(credentials.get, CREDENTIAL_KEYS)]
    digest = hashlib.sha256(ascii(values).encode()).digest()
    logins = _LOGINS.setdefault(session.transport, OrderedDict())
    login = logins.setdefault(digest, _Login())
    logins.move_to_end(digest)
    if len(logins) > _MAX_LOGINS:
        logins.popitem(last=False)
    return login


class SwiftAccount:
    """Logs in when it has no token, and sends requests with that token."""

    def __init__(self, credentials: Credentials, region: str | None, session: Session) -> None:
        self._credentials = credentials
        self._region = region
        self._session = session
        self._login = _login_for(credentials, region, session)
        self._refusal: CredentialsError | None = None

    async def locate(self) -> str:
        access = await self._access()
        return access.origin.netloc.decode() + access.account_path

    async def origin(self) -> httpx.URL:
        return (await self._access()).origin

    async def send(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes = b"",
        max_bytes: int = MAX_REPLY_BYTES,
    ) -> Reply:
        """Sends a request. `target` is the encoded path and query below the account.

        A 401 drops the token. The error is transient if Swift has accepted that token before.
        """
        access = await self._access()
        reply = await self._session.send(
            method,
            access.origin,
            access.account_path + target,
            {**headers, "x-auth-token": access.token},
            body,
            max_bytes=max_bytes,
        )
        if reply.status != 401:
            access.accepted = True
            return reply
        if self._login.access is access:
            self._login.access = None
        if access.accepted:
            raise TransientError("TokenExpired", "the token has expired or was revoked")
        raise CredentialsError("Unauthorized", f"{_describe(reply)}: Swift refuses the token")

    async def info(self) -> Reply:
        """Fetches the cluster's `/info`, which needs no token."""
        access = await self._access()
        # `/info` replaces `/v1/ACCOUNT` in the path, which may itself lie under a prefix.
        return await self._session.send(
            "GET", access.origin, access.account_path.rsplit("/", 2)[0] + "/info", {}
        )

    async def _access(self) -> Access:
        async with self._login.lock:
            if self._login.access is None:
                # A refused password is not tried again by each worker, because that gets accounts
                # locked.
                if self._refusal:
                    raise self._refusal
                try:
                    self._login.access = await log_in(
                        self._credentials, self._region, self._session
                    )
                except CredentialsError as error:
                    self._refusal = error
                    raise
            return self._login.access


def check(reply: Reply, needed: str) -> Reply:
    """Returns a successful reply, or raises its error. `needed` names the access it takes."""
    if reply.ok:
        return reply
    if reply.status == 403:
        raise StoreError("AccessDenied", f"{_describe(reply)}: the user needs {needed}")
    if reply.status == 404:
        raise NotFoundError("NoSuchKey", _describe(reply))
    raise error_by_status(reply, f"HTTP{reply.status}", _describe(reply))


def _describe(reply: Reply) -> str:
    transaction = identifier(reply.headers.get("x-trans-id"))
    return f"HTTP {reply.status}" + (f" (request {transaction})" if transaction else "")


# Released names, which programs may still use.
from objmeta.stores.swift.account import SwiftAccount as Account  # noqa: E402, F401
