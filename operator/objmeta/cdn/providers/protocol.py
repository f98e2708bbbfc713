"""What a provider has to say and do. Retries, pace and folding are the caller's."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import httpx

from objmeta.cdn.urls import Site, names_of
from objmeta.policy.spec.cdn import Cdn
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import CredentialsError, StoreError, TransientError
from objmeta.stores.http.session import Reply, RequestLimiter, Session, error_by_status
from objmeta.stores.http.signer import Signer
from objmeta.stores.http.transport import Transport

_CODE = re.compile(r"[A-Za-z0-9_.-]{1,64}")


class Path(NamedTuple):
    text: str  # as the provider takes it
    is_folder: bool = False  # or any other wildcard


class PurgeLimits(NamedTuple):
    files_a_call: int
    folders_a_call: int  # 0: it cannot purge a folder
    seconds_a_file: float = 0
    seconds_a_folder: float = 0
    calls_at_once: int = 1


class Quota(NamedTuple):
    """What is left of it."""

    files: int | None = None
    folders: int | None = None


class CdnProvider(ABC):
    limits: ClassVar[PurgeLimits]
    own_apis: ClassVar[Sequence[str]] = ()  # the first is the default
    rights: ClassVar[str]  # what to check after a refusal

    def __init__(self, cdn: Cdn) -> None:
        self.cdn, self.site = cdn, Site(cdn)
        api = httpx.URL(cdn.endpoint or next(iter(self.own_apis), self.site.origin))
        self.origin, self._root = api.copy_with(path="/"), api.raw_path.decode().removesuffix("/")
        self._credentials: Credentials
        self._session: Session

    @property
    def can_fold(self) -> bool:
        return bool(self.limits.folders_a_call)

    @property
    def is_own_api(self) -> bool:
        return any(self.origin == httpx.URL(api).copy_with(path="/") for api in self.own_apis)

    def paths_of_key(self, key: str) -> list[Path]:
        return list(dict.fromkeys(path for name in names_of(key) for path in self._paths(name)))

    def paths_of_folder(self, folder: str) -> list[Path]:
        return []

    def open(self, credentials: Credentials, transport: Transport) -> None:
        """Raises StoreError if they lack something."""
        self._credentials = credentials
        self._session = Session(transport, credentials, RequestLimiter(), self._own_headers())
        self._log_in(credentials)

    async def quota(self) -> Quota:
        return Quota()

    @abstractmethod
    async def purge(self, paths: Sequence[Path], reference: str) -> str | None:
        """Files or folders, never both. Returns the id of a task, if the work goes on.

        A repeat of the call has the same `reference`.
        """

    async def is_done(self, task: str) -> bool:
        """Raises StoreError if it has failed."""
        return True

    @abstractmethod
    def _paths(self, name: str) -> list[Path]: ...

    @abstractmethod
    def _log_in(self, credentials: Credentials) -> None: ...

    def _own_headers(self) -> Mapping[str, str]:
        return {}

    async def _send(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes = b"",
        auth: Signer | None = None,
    ) -> Reply:
        return await self._session.send(
            method, self.origin, self._root + target, headers, body, auth=auth
        )

    def _refusal(self, reply: Reply, code: object = None) -> StoreError:
        """Nothing of the reply is shown but a code, and that only if it is no secret."""
        text = str(code or "")
        is_safe = _CODE.fullmatch(text) and not self._credentials.shows_in(text)
        reason = text if is_safe else f"HTTP{reply.status}"
        answered = f"the CDN answered {reply.status}{f' {text}' if is_safe else ''}"
        if 300 <= reply.status < 400:
            return CredentialsError(
                reason, f"{answered}, and no redirect is followed; set endpoint"
            )
        if reply.status in (401, 403, 405, 501):
            return CredentialsError(reason, f"{answered}; check that {self.rights}")
        return error_by_status(reply, reason, answered)


def json_in(reply: Reply) -> dict[str, Any]:
    try:
        answer = json.loads(reply.body)
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


def task_id(text: object) -> str:
    if not _CODE.fullmatch(str(text or "")):
        raise not_understood()
    return str(text)


def not_understood() -> TransientError:
    return TransientError("MalformedReply", "the reply is not the CDN's API; check endpoint")
