"""Defines what a CDN provider must implement. Retries, pacing and folding are the caller's."""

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
    """One item of a purge call: a URL, a folder or a wildcard."""

    text: str  # in the form that the provider's API takes
    is_folder: bool = False  # also true for any other wildcard


class PurgeLimits(NamedTuple):
    """How many paths a provider takes in one call, and how fast the calls may follow."""

    files_a_call: int
    folders_a_call: int  # 0 if the provider cannot purge a folder
    seconds_a_file: float = 0
    seconds_a_folder: float = 0
    calls_at_once: int = 1


class Quota(NamedTuple):
    """How many more files and folders the account may purge. None means no known limit."""

    files: int | None = None
    folders: int | None = None


class CdnProvider(ABC):
    """The purge API of one kind of CDN. `open` must be called before any request."""

    limits: ClassVar[PurgeLimits]
    # These are the URLs of the vendor's own API. The first is the default endpoint.
    own_apis: ClassVar[Sequence[str]] = ()
    # This completes "check that ..." in the message for a refused request.
    rights: ClassVar[str]

    def __init__(self, cdn: Cdn) -> None:
        self.cdn = cdn
        self.site = Site(cdn)
        api = httpx.URL(cdn.endpoint or next(iter(self.own_apis), self.site.origin))
        self.origin = api.copy_with(path="/")
        self._root = api.raw_path.decode().removesuffix("/")
        self._credentials: Credentials
        self._session: Session

    @property
    def can_fold(self) -> bool:
        """Whether the CDN can purge a folder in place of the keys in it."""
        return bool(self.limits.folders_a_call)

    @property
    def is_own_api(self) -> bool:
        """Whether requests go to the vendor's own API, and not to some other endpoint."""
        return any(self.origin == httpx.URL(api).copy_with(path="/") for api in self.own_apis)

    def paths_of_key(self, key: str) -> list[Path]:
        """Returns the distinct paths that purge the cached copies of a key."""
        return list(dict.fromkeys(path for name in names_of(key) for path in self._paths(name)))

    def paths_of_folder(self, folder: str) -> list[Path]:
        """Returns the paths that purge all under a folder; none if the CDN cannot do that."""
        return []

    def open(self, credentials: Credentials, transport: Transport) -> None:
        """Prepares for requests with the credentials. Raises StoreError if they lack something."""
        self._credentials = credentials
        self._session = Session(transport, credentials, RequestLimiter(), self._own_headers())
        self._log_in(credentials)

    async def quota(self) -> Quota:
        """Returns what is left of the account's purge quota, if the CDN tells."""
        return Quota()

    @abstractmethod
    async def purge(self, paths: Sequence[Path], reference: str) -> str | None:
        """Purges the paths, which are either all files or all folders.

        Returns the id of a task, if the CDN goes on with the work after its reply. A repeat of the
        call has the same `reference`.
        """

    async def is_done(self, task: str) -> bool:
        """Returns whether a task from `purge` has finished. Raises StoreError if it has failed."""
        return True

    @abstractmethod
    def _paths(self, name: str) -> list[Path]:
        """Returns the paths of the spellings of one name, which is a key or an index's folder."""

    @abstractmethod
    def _log_in(self, credentials: Credentials) -> None:
        """Takes from the credentials what the requests need to authenticate."""

    def _own_headers(self) -> Mapping[str, str]:
        """Returns the headers that every request to the API carries."""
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
        """Returns the error for a reply that refuses a request.

        The error shows nothing of the reply but its status and a code, and the code only if it is
        no secret.
        """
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
    """Returns the JSON object in the reply's body, or an empty one if there is none."""
    try:
        answer = json.loads(reply.body)
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


def task_id(text: object) -> str:
    """Returns the text as a task's id. Raises TransientError unless it looks like one."""
    if not _CODE.fullmatch(str(text or "")):
        raise not_understood()
    return str(text)


def not_understood() -> TransientError:
    """Returns the error for a reply that does not have the form of the CDN's API."""
    return TransientError("MalformedReply", "the reply is not the CDN's API; check endpoint")
