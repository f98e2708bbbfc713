"""This module defines how requests are signed.

Signers work on plain strings, because httpx's own types cost more than the rest of a request.
"""

from abc import abstractmethod
from collections.abc import Generator

import httpx

from objmeta.policy.fields import to_bytes
from objmeta.stores.http.transport import body_of, headers_of


class Signer(httpx.Auth):
    """Signs requests without httpx's types, and also works as an `httpx.Auth`."""

    @abstractmethod
    def sign(
        self, method: str, host: str, target: str, headers: dict[str, str], body: bytes
    ) -> None:
        """Adds the signature to `headers`, whose names are in lower case."""

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        headers = headers_of(request)
        target = request.extensions["target"].decode()
        self.sign(request.method, request.url.netloc.decode(), target, headers, body_of(request))
        request.headers = httpx.Headers([(to_bytes(n), to_bytes(v)) for n, v in headers.items()])
        yield request


def signed_by(
    auth: httpx.Auth, method: str, url: httpx.URL, target: str, headers: dict[str, str], body: bytes
) -> dict[str, str]:
    """Returns the headers as signed by an `httpx.Auth` that is not a `Signer`."""
    request = httpx.Request(
        method,
        url,
        headers=[(to_bytes(name), to_bytes(text)) for name, text in headers.items()],
        stream=httpx.ByteStream(body),
        extensions={"target": target.encode()},
    )
    return headers_of(next(auth.auth_flow(request)))
