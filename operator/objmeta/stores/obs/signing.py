"""OBS's header signature."""

import base64
import hmac
import time
from collections.abc import Generator, Iterable
from email.utils import formatdate
from functools import lru_cache
from urllib.parse import unquote_to_bytes

import httpx

# Those of OBS's signed query parameters that we send.
_SUBRESOURCES = frozenset(
    [b"encryption", b"metadata", b"object-lock", b"tagging", b"versionId", b"versioning"]
)


class ObsAuth(httpx.Auth):
    """`root` goes before the request's path in the signature: `/bucket`, unless the path has it."""

    def __init__(self, access_key: str, secret_key: str, token: str | None, root: str) -> None:
        self._prefix = f"OBS {access_key}:"
        self._keyed = hmac.new(secret_key.encode(), digestmod="sha1")
        self._token = token
        self._root = root.encode()

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        request.headers["date"] = _http_date(int(time.time()))
        if self._token:
            request.headers["x-obs-security-token"] = self._token
        resource = self._root + canonical_target(request.extensions["target"])
        proof = signature(self._keyed, request.method, request.headers.raw, resource)
        request.headers["authorization"] = self._prefix + proof
        yield request


def canonical_target(target: bytes) -> bytes:
    """The path as it is sent, and the subresources in order, with their values decoded."""
    path, _, query = target.partition(b"?")
    if not query:
        return path
    signed = sorted(pair for pair in query.split(b"&") if pair.partition(b"=")[0] in _SUBRESOURCES)
    return path + b"?" + unquote_to_bytes(b"&".join(signed)) if signed else path


def signature(
    keyed: hmac.HMAC, method: str, headers: Iterable[tuple[bytes, bytes]], resource: bytes
) -> str:
    by_name = {name.lower(): value for name, value in headers}
    own = sorted([name for name in by_name if name.startswith(b"x-obs-")])
    lines = [
        method.encode(),
        by_name.get(b"content-md5", b""),
        by_name.get(b"content-type", b""),
        b"" if b"x-obs-date" in by_name else by_name.get(b"date", b""),
        *[name + b":" + by_name[name].strip() for name in own],
        resource,
    ]
    mac = keyed.copy()  # Cheaper than keying it again.
    mac.update(b"\n".join(lines))
    return base64.b64encode(mac.digest()).decode()


@lru_cache(maxsize=1)
def _http_date(second: int) -> str:
    return formatdate(second, usegmt=True)
