"""Signature Version 4, by botocore. It is handed the keys, and never looks for any itself."""

import re
from collections.abc import Generator

import httpx
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials as Keys

from objmeta.policy.fields import to_bytes, to_text
from objmeta.stores.credentials import Credentials
from objmeta.stores.http.transport import body_of


class _Signer(S3SigV4Auth):  # type: ignore[misc]
    def _header_value(self, value: str) -> str:
        """botocore would fold no-break spaces too, which the store leaves as they are."""
        return re.sub(r"[ \t]+", " ", value).strip(" ")


class S3Auth(httpx.Auth):
    def __init__(
        self, access_key: str, secret_key: str, token: str | None, region: str, service: str = "s3"
    ) -> None:
        self._signer = _Signer(Keys(access_key, secret_key, token), service, region)

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        url, headers = request.url, {to_text(n): to_text(v) for n, v in request.headers.raw}
        target = request.extensions["target"].decode()
        signed = AWSRequest(
            request.method,
            f"{url.scheme}://{url.netloc.decode()}{target}",
            headers,
            body_of(request),
        )
        self._signer.add_auth(signed)
        headers.update(signed.headers.items())
        request.headers = httpx.Headers([(to_bytes(n), to_bytes(v)) for n, v in headers.items()])
        yield request


def auth_for(credentials: Credentials, region: str | None, service: str = "s3") -> S3Auth:
    return S3Auth(
        credentials.for_header("AWS_ACCESS_KEY_ID"),
        credentials.for_header("AWS_SECRET_ACCESS_KEY"),
        credentials.optional_for_header("AWS_SESSION_TOKEN"),
        region or "us-east-1",
        service,
    )
