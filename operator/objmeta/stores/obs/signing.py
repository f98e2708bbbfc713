"""This module signs requests with OBS's header signature."""

import base64
import hmac
import time
from collections.abc import Iterable
from email.utils import formatdate
from functools import lru_cache
from string import whitespace
from urllib.parse import unquote_to_bytes

from objmeta.policy.fields import to_bytes, to_text
from objmeta.stores.http.signer import Signer

# OBS signs certain query parameters. These are the ones among them that objmeta sends.
_SUBRESOURCES = frozenset(
    [b"encryption", b"metadata", b"object-lock", b"tagging", b"versionId", b"versioning"]
)


class ObsAuth(Signer):
    """Signs requests to OBS.

    `root` goes before the request's path in the signature. It is `/bucket`, or empty if the path
    already names the bucket.
    """

    def __init__(self, access_key: str, secret_key: str, token: str | None, root: str) -> None:
        self._prefix = f"OBS {access_key}:"
        self._keyed = hmac.new(secret_key.encode(), digestmod="sha1")
        self._token = token
        self._root = root
        self._last_signed: tuple[str, dict[str, str]] = "", {}
        self._headers_mac = self._keyed

    def sign(
        self, method: str, host: str, target: str, headers: dict[str, str], body: bytes
    ) -> None:
        headers["date"] = _http_date(int(time.time()))
        if self._token:
            headers["x-obs-security-token"] = self._token
        if "?" in target:
            target = to_text(canonical_target(target.encode()))
        # Consecutive reads have the same method and headers, so that part of the HMAC is reused.
        if (method, headers) != self._last_signed:
            self._last_signed = method, dict(headers)
            self._headers_mac = _begin(self._keyed, method, headers)
        proof = _finish(self._headers_mac, self._root + target)
        headers["authorization"] = self._prefix + proof


def canonical_target(target: bytes) -> bytes:
    """Returns the path as it is sent, and the subresources sorted, with their values decoded."""
    path, _, query = target.partition(b"?")
    if not query:
        return path
    signed = sorted(pair for pair in query.split(b"&") if pair.partition(b"=")[0] in _SUBRESOURCES)
    return path + b"?" + unquote_to_bytes(b"&".join(signed)) if signed else path


def signature(
    keyed: hmac.HMAC, method: str, headers: Iterable[tuple[bytes, bytes]], resource: bytes
) -> str:
    """Returns a request's signature. `keyed` is an HMAC that has only been given the secret."""
    by_name = {to_text(name.lower()): to_text(value) for name, value in headers}
    return _finish(_begin(keyed, method, by_name), to_text(resource))


def _begin(keyed: hmac.HMAC, method: str, headers: dict[str, str]) -> hmac.HMAC:
    """Returns an HMAC over the method and the headers, which `_finish` completes."""
    md5 = headers.get("content-md5", "")
    content_type = headers.get("content-type", "")
    date = "" if "x-obs-date" in headers else headers.get("date", "")
    obs_headers = ""
    for name in sorted(headers):
        if name.startswith("x-obs-"):
            obs_headers += f"{name}:{headers[name].strip(whitespace)}\n"
    mac = keyed.copy()  # Copying an HMAC is cheaper than keying a new one.
    mac.update(to_bytes(f"{method}\n{md5}\n{content_type}\n{date}\n{obs_headers}"))
    return mac


def _finish(begun: hmac.HMAC, resource: str) -> str:
    mac = begun.copy()
    mac.update(to_bytes(resource))
    return base64.b64encode(mac.digest()).decode()


@lru_cache(maxsize=1)
def _http_date(second: int) -> str:
    return formatdate(second, usegmt=True)
