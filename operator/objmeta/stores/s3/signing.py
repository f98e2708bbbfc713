"""Signature Version 4. The tests hold it to botocore's, which costs ten times as much."""

import hashlib
import hmac
import re
import time

from objmeta.policy.fields import to_bytes
from objmeta.stores.credentials import Credentials
from objmeta.stores.http.signer import Signer

_EMPTY_BODY = hashlib.sha256().hexdigest()
# Not \s: a store leaves no-break spaces as they are.
_BLANKS = re.compile(r"[ \t]+")


class S3Auth(Signer):
    def __init__(
        self, access_key: str, secret_key: str, token: str | None, region: str, service: str = "s3"
    ) -> None:
        self._access_key, self._secret_key, self._token = access_key, secret_key, token
        self._scope_parts = (region, service, "aws4_request")
        self._second = 0
        self._stamp = self._scope = ""
        self._key = b""

    def sign(
        self, method: str, host: str, target: str, headers: dict[str, str], body: bytes
    ) -> None:
        if (second := int(time.time())) != self._second:
            self._turn_to(second)
        values = {name: _BLANKS.sub(" ", value).strip(" ") for name, value in headers.items()}
        digest = hashlib.sha256(body).hexdigest() if body else _EMPTY_BODY
        own = {"x-amz-content-sha256": digest, "x-amz-date": self._stamp}
        if self._token:
            own["x-amz-security-token"] = self._token
        values |= own
        values["host"] = host
        names = sorted(values)
        signed, (path, _, query) = ";".join(names), target.partition("?")
        lines = "".join([f"{name}:{values[name]}\n" for name in names])
        request = f"{method}\n{path}\n{query and _sorted(query)}\n{lines}\n{signed}\n{digest}"
        summary = hashlib.sha256(to_bytes(request)).hexdigest()
        text = f"AWS4-HMAC-SHA256\n{self._stamp}\n{self._scope}\n{summary}"
        proof = hmac.digest(self._key, text.encode(), "sha256").hex()
        headers |= own
        headers["authorization"] = (
            f"AWS4-HMAC-SHA256 Credential={self._access_key}/{self._scope}, "
            f"SignedHeaders={signed}, Signature={proof}"
        )

    def _turn_to(self, second: int) -> None:
        self._second, self._stamp = second, time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(second))
        parts = (self._stamp[:8], *self._scope_parts)
        self._scope, self._key = "/".join(parts), f"AWS4{self._secret_key}".encode()
        for part in parts:
            self._key = hmac.digest(self._key, part.encode(), "sha256")


def auth_for(credentials: Credentials, region: str | None, service: str = "s3") -> S3Auth:
    return S3Auth(
        credentials.for_header("AWS_ACCESS_KEY_ID"),
        credentials.for_header("AWS_SECRET_ACCESS_KEY"),
        credentials.optional_for_header("AWS_SESSION_TOKEN"),
        region or "us-east-1",
        service,
    )


def _sorted(query: str) -> str:
    """It is encoded already."""
    pairs = sorted(pair.partition("=")[::2] for pair in query.split("&"))
    return "&".join(f"{name}={value}" for name, value in pairs)
