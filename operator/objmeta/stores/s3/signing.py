"""This module signs requests with AWS Signature Version 4.

The tests compare it with botocore's signer, which costs ten times as much.
"""

import hashlib
import hmac
import re
import time

from objmeta.policy.fields import to_bytes
from objmeta.stores.credentials import Credentials
from objmeta.stores.http.signer import Signer

_METHOD = "AWS4-HMAC-SHA256"
_EMPTY_BODY = hashlib.sha256().hexdigest()
# This is not \s, because a store leaves no-break spaces as they are.
_BLANKS = re.compile(r"[ \t]+")


class S3Auth(Signer):
    """Signs requests to S3, or to another AWS `service`."""

    def __init__(
        self, access_key: str, secret_key: str, token: str | None, region: str, service: str = "s3"
    ) -> None:
        self._access_key = access_key
        self._secret_key = secret_key
        self._token = token
        self._scope_parts = (region, service, "aws4_request")
        self._last_signed: tuple[str, dict[str, str]] = "", {}
        self._canonical = "", ""
        self._set_time(0)

    def sign(
        self, method: str, host: str, target: str, headers: dict[str, str], body: bytes
    ) -> None:
        if (second := int(time.time())) != self._second:
            self._set_time(second)
        digest = hashlib.sha256(body).hexdigest() if body else _EMPTY_BODY
        headers["x-amz-content-sha256"] = digest
        headers["x-amz-date"] = self._stamp
        if self._token:
            headers["x-amz-security-token"] = self._token
        # Consecutive reads have the same headers, so their canonical form is reused.
        if (host, headers) != self._last_signed:
            self._canonical = _canonical(host, headers)
            self._last_signed = host, dict(headers)
        signed, lines = self._canonical
        path, _, query = target.partition("?")
        request = f"{method}\n{path}\n{query and _sorted(query)}\n{lines}\n{signed}\n{digest}"
        proof = self._keyed.copy()  # Copying an HMAC is cheaper than keying a new one.
        proof.update(hashlib.sha256(to_bytes(request)).hexdigest().encode())
        headers["authorization"] = f"{self._preamble}{signed}, Signature={proof.hexdigest()}"

    def _set_time(self, second: int) -> None:
        """Computes all that the signatures of one second have in common."""
        self._second = second
        self._stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(second))
        parts = (self._stamp[:8], *self._scope_parts)
        scope = "/".join(parts)
        key = f"AWS4{self._secret_key}".encode()
        for part in parts:
            key = hmac.digest(key, part.encode(), "sha256")
        self._keyed = hmac.new(key, f"{_METHOD}\n{self._stamp}\n{scope}\n".encode(), "sha256")
        self._preamble = f"{_METHOD} Credential={self._access_key}/{scope}, SignedHeaders="


def auth_for(credentials: Credentials, region: str | None, service: str = "s3") -> S3Auth:
    return S3Auth(
        credentials.for_header("AWS_ACCESS_KEY_ID"),
        credentials.for_header("AWS_SECRET_ACCESS_KEY"),
        credentials.optional_for_header("AWS_SESSION_TOKEN"),
        region or "us-east-1",
        service,
    )


def _canonical(host: str, headers: dict[str, str]) -> tuple[str, str]:
    """Returns the list of signed header names, and the canonical header lines."""
    names = sorted([*headers, "host"])
    lines = ""
    for name in names:
        value = headers.get(name, host)
        if " " in value or "\t" in value:
            value = _BLANKS.sub(" ", value).strip(" ")
        lines += f"{name}:{value}\n"
    return ";".join(names), lines


def _sorted(query: str) -> str:
    """Returns the canonical form of a query that is already percent-encoded."""
    pairs = sorted(pair.partition("=")[::2] for pair in query.split("&"))
    return "&".join(f"{name}={value}" for name, value in pairs)
