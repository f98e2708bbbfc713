"""Defines the emulator's accounts, and checks a request's signature, date and token."""

import base64
import hmac
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

from objmeta.sandbox.obs.addressing import RequestAddress
from objmeta.sandbox.obs.quirks import Quirks
from objmeta.sandbox.obs.wire import ObsError

ACCESS_KEY = "SANDBOXACCESSKEY0001"
SECRET_KEY = "sandbox-secret-key-that-guards-nothing"

MAX_SKEW = timedelta(minutes=15)

# Query parameters that select an operation or a version. Only these are signed.
SUBRESOURCES = frozenset(
    {
        "acl",
        "encryption",
        "inventory",
        "lifecycle",
        "location",
        "metadata",
        "notification",
        "object-lock",
        "restore",
        "retention",
        "storageClass",
        "tagging",
        "versionId",
        "versioning",
        "versions",
    }
)


@dataclass
class Account:
    """The secrets and rights that belong to one access key. It may do whatever is not denied."""

    secret_key: str
    token: str | None = None  # If this is set, x-obs-security-token must match it.
    denied: frozenset[str] = frozenset()  # IAM actions, such as "obs:object:GetObject"
    expires_at: datetime | None = None


def authenticate(
    method: str,
    address: RequestAddress,
    headers: Mapping[str, str],
    accounts: Mapping[str, Account],
    quirks: Quirks,
    now: datetime,
) -> Account:
    """Returns the account that signed the request, or raises the ObsError that refuses it."""
    if "authorization" not in headers:
        raise ObsError(403, "AccessDenied", "Anonymous requests are not allowed.")
    scheme, _, credential = headers["authorization"].partition(" ")
    access_key, colon, signature = credential.partition(":")
    if scheme != "OBS" or not colon:
        raise ObsError(400, "InvalidArgument", "Authorization must read 'OBS key:signature'.")
    account = accounts.get(access_key)
    if account is None or (account.expires_at and now >= account.expires_at):
        raise ObsError(403, "InvalidAccessKeyId", "No account has this access key.")
    _check_token(account, headers.get("x-obs-security-token"), quirks)
    _check_date(headers.get("x-obs-date", headers.get("date", "")), now)
    signed = _string_to_sign(method, address, headers).encode(errors="surrogateescape")
    digest = hmac.digest(account.secret_key.encode(), signed, "sha1")
    if signature != base64.b64encode(digest).decode():
        raise ObsError(403, "SignatureDoesNotMatch", "The signature is not the expected one.")
    return account


def _check_token(account: Account, token: str | None, quirks: Quirks) -> None:
    if account.token in (None, token):
        return
    if token is not None and quirks.stale_token_is_bad_request:
        raise ObsError(400, "ExpiredToken", "The security token is stale.")
    raise ObsError(403, "InvalidAccessKeyId", "The security token is missing or stale.")


def _check_date(text: str, now: datetime) -> None:
    try:
        sent = parsedate_to_datetime(text)
    except ValueError:
        raise ObsError(403, "AccessDenied", "Date or x-obs-date must hold a date.") from None
    if abs(now - sent.replace(tzinfo=sent.tzinfo or UTC)) > MAX_SKEW:
        raise ObsError(403, "RequestTimeTooSkewed", "The request's date is too far from now.")


def _string_to_sign(method: str, address: RequestAddress, headers: Mapping[str, str]) -> str:
    subresources = "&".join(
        f"{name}={value}" if value else name
        for name, value in sorted(address.query.items())
        if name in SUBRESOURCES
    )
    lines = [
        method,
        headers.get("content-md5", ""),
        headers.get("content-type", ""),
        "" if "x-obs-date" in headers else headers["date"],
        *(f"{name}:{headers[name]}" for name in sorted(headers) if name.startswith("x-obs-")),
        f"{address.resource}?{subresources}" if subresources else address.resource,
    ]
    return "\n".join(lines)
