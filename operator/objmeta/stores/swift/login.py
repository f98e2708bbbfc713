"""This module gets a Swift token, in one of three ways.

Every address that it contacts comes from the credentials.
"""

import json
import re
from dataclasses import dataclass, field
from typing import Any

import httpx

from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import (
    AbsentCredentialsError,
    BucketError,
    CredentialsError,
    TransientError,
    malformed,
)
from objmeta.stores.http.session import Reply, Session, error_by_status

CREDENTIAL_KEYS = (
    *(f"ST_{name}" for name in ("AUTH", "USER", "KEY")),
    *(
        f"OS_{name}"
        for name in ("AUTH_URL", "STORAGE_URL", "AUTH_TOKEN", "REGION_NAME", "AUTH_TYPE")
    ),
    *(f"OS_{name}" for name in ("INTERFACE", "ENDPOINT_TYPE", "USERNAME", "USER_ID", "PASSWORD")),
    *(f"OS_APPLICATION_CREDENTIAL_{name}" for name in ("ID", "NAME", "SECRET")),
    *(
        f"OS_{owner}_{name}"
        for owner in (
            "PROJECT",
            "TENANT",
            "USER_DOMAIN",
            "PROJECT_DOMAIN",
            "DOMAIN",
            "DEFAULT_DOMAIN",
        )
        for name in ("ID", "NAME")
    ),
)
_KEYSTONE_AUTH_TYPE = re.compile(r"(v\d)?(password|application_?credential|token)|keystone")


@dataclass
class Access:
    """The result of a log-in: where the account is, and the token for it."""

    origin: httpx.URL
    account_path: str
    token: str = field(repr=False)
    accepted: bool = False  # whether Swift has ever taken the token


async def log_in(credentials: Credentials, region: str | None, session: Session) -> Access:
    """Logs in with Keystone if there is a secret for it, else with v1 auth, else takes a token."""
    if credentials.get("OS_PASSWORD", "OS_APPLICATION_CREDENTIAL_SECRET"):
        url, token = await _keystone(credentials, region, session)
    elif credentials.get("ST_AUTH", "ST_USER", "ST_KEY"):
        url, token = await _v1(credentials, session)
    elif credentials.get("OS_AUTH_TOKEN"):
        url = credentials.require("OS_STORAGE_URL")
        token = credentials.for_header("OS_AUTH_TOKEN")
    else:
        raise AbsentCredentialsError(
            "MissingCredentials",
            f"{credentials.source} has no Swift log-in; add OS_PASSWORD, "
            "OS_APPLICATION_CREDENTIAL_SECRET, ST_KEY or OS_AUTH_TOKEN, and what goes with it",
        )
    return Access(*_split(credentials.get("OS_STORAGE_URL") or url, "the storage URL"), token)


async def _v1(credentials: Credentials, session: Session) -> tuple[str, str]:
    """Logs in with v1 auth, and returns the storage URL and the token."""
    origin, path = _split(credentials.require("ST_AUTH"), "ST_AUTH", trim=False)
    headers = {
        "x-auth-user": credentials.for_header("ST_USER"),
        "x-auth-key": credentials.for_header("ST_KEY"),
    }
    reply = _check(await session.send("GET", origin, path, headers), "ST_AUTH, ST_USER and ST_KEY")
    try:
        return reply.headers["x-storage-url"], reply.headers["x-auth-token"]
    except KeyError:
        raise malformed("the log-in's reply") from None


async def _keystone(
    credentials: Credentials, region: str | None, session: Session
) -> tuple[str, str]:
    """Logs in with Keystone v3, and returns the storage URL and the token."""
    kind = (credentials.get("OS_AUTH_TYPE") or "password").lower()
    # The password is meant for another service, so it must not be sent to Keystone.
    if not _KEYSTONE_AUTH_TYPE.fullmatch(kind):
        problem = "is a log-in that objmeta lacks; use an application credential"
        raise credentials.invalid("OS_AUTH_TYPE (auth_type)", problem)
    origin, path = _split(credentials.require("OS_AUTH_URL"), "OS_AUTH_URL")
    reply = await session.send(
        "POST",
        origin,
        path.removesuffix("/v3") + "/v3/auth/tokens",
        {"content-type": "application/json"},
        json.dumps({"auth": _keystone_request(credentials)}).encode(),
    )
    _check(reply, "OS_AUTH_URL, the user, its domain, the secret and the project")
    try:
        token = reply.headers["x-subject-token"]
        if given := credentials.get("OS_STORAGE_URL"):
            return given, token
        catalog = json.loads(reply.body)["token"].get("catalog", [])
        return _storage_url(catalog, credentials, region), token
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise malformed("Keystone's reply") from None


def _keystone_request(credentials: Credentials) -> dict[str, Any]:
    if secret := credentials.get("OS_APPLICATION_CREDENTIAL_SECRET"):
        proof: dict[str, Any] = {"secret": secret}
        if credential_id := credentials.get("OS_APPLICATION_CREDENTIAL_ID"):
            proof["id"] = credential_id
        else:
            proof["name"] = credentials.require(
                "OS_APPLICATION_CREDENTIAL_ID", "OS_APPLICATION_CREDENTIAL_NAME"
            )
            proof["user"] = _user(credentials)
        # An application credential has its project built in, and Keystone refuses it with a scope.
        return {
            "identity": {"methods": ["application_credential"], "application_credential": proof}
        }
    user = _user(credentials) | {"password": credentials.require("OS_PASSWORD")}
    if project_id := credentials.get("OS_PROJECT_ID", "OS_TENANT_ID"):
        project: dict[str, Any] = {"id": project_id}
    else:
        name = credentials.require("OS_PROJECT_NAME", "OS_TENANT_NAME")
        project = {"name": name, "domain": _domain(credentials, "PROJECT")}
    return {
        "identity": {"methods": ["password"], "password": {"user": user}},
        "scope": {"project": project},
    }


def _user(credentials: Credentials) -> dict[str, Any]:
    if user_id := credentials.get("OS_USER_ID"):
        return {"id": user_id}
    return {"name": credentials.require("OS_USERNAME"), "domain": _domain(credentials, "USER")}


def _domain(credentials: Credentials, owner: str) -> dict[str, str]:
    """Returns Keystone's reference to the domain of `owner`, which is USER or PROJECT."""
    for prefix in (f"OS_{owner}_DOMAIN", "OS_DOMAIN", "OS_DEFAULT_DOMAIN"):
        for by in ("id", "name"):
            if value := credentials.get(f"{prefix}_{by.upper()}"):
                return {by: value}
    return {"id": "default"}


def _storage_url(catalog: list[Any], credentials: Credentials, region: str | None) -> str:
    """Returns the URL of the catalog's only object store for the region and interface."""
    region = region or credentials.get("OS_REGION_NAME")
    interface = (credentials.get("OS_INTERFACE", "OS_ENDPOINT_TYPE") or "public").removesuffix(
        "URL"
    )
    urls = {
        str(endpoint["url"])
        for service in catalog
        if service["type"] == "object-store"
        for endpoint in service["endpoints"]
        if endpoint["interface"] == interface
        and region in (None, endpoint.get("region_id"), endpoint.get("region"))
    }
    if len(urls) != 1:
        raise BucketError(
            "NoEndpoint",
            f"Keystone's catalog has {len(urls)} object stores for this region and interface; "
            "choose one with bucket.region or OS_REGION_NAME, and OS_INTERFACE",
        )
    return urls.pop()


def _check(reply: Reply, what: str) -> Reply:
    if reply.ok:
        return reply
    error = error_by_status(reply, "LoginFailed", f"the log-in answered HTTP {reply.status}")
    if isinstance(error, TransientError | BucketError):
        raise error
    raise CredentialsError(error.reason, f"{error.message}; check {what}")


def _split(text: str, what: str, *, trim: bool = True) -> tuple[httpx.URL, str]:
    """Returns a URL's origin and its encoded path. `what` names the URL in errors."""
    try:
        url = httpx.URL(text)
        if url.scheme in ("http", "https") and url.host and (url.port or 0) < 65536:
            path = url.raw_path.decode().partition("?")[0]
            origin = httpx.URL(scheme=url.scheme, netloc=url.netloc)
            return origin, path.rstrip("/") if trim else path
    except (httpx.InvalidURL, ValueError):
        pass
    raise CredentialsError("InvalidCredentials", f"{what} is not an http:// or https:// URL")
