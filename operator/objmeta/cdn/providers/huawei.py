"""Purges through Huawei Cloud CDN's refresh tasks."""

import hashlib
import hmac
import json
import time
from collections.abc import Sequence
from typing import Any

from objmeta.cdn.providers.protocol import (
    CdnProvider,
    Path,
    PurgeLimits,
    Quota,
    json_in,
    not_understood,
    task_id,
)
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import StoreError
from objmeta.stores.http.signer import Signer

_METHOD = "SDK-HMAC-SHA256"
_OBS_KEYS = ("OBS_ACCESS_KEY_ID", "OBS_SECRET_ACCESS_KEY", "OBS_SECURITY_TOKEN")
_S3_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


class Huawei(CdnProvider):
    """Creates refresh tasks for files or directories, and polls them until they are done."""

    limits = PurgeLimits(files_a_call=1000, folders_a_call=100)
    own_apis = ("https://cdn.myhuaweicloud.com", "https://cdn.myhuaweicloud.eu")
    rights = "the keys have the role CDN RefreshAndPreheatAccess"

    def paths_of_folder(self, folder: str) -> list[Path]:
        return [Path(path.text, True) for path in self._paths(folder)]

    async def quota(self) -> Quota:
        quotas = (await self._call("GET", "/v1.0/cdn/quota")).get("quotas")
        try:
            left = {each["type"]: int(each["quota_limit"] - each["used"]) for each in quotas or ()}
        except (LookupError, TypeError, ValueError, OverflowError):
            raise not_understood() from None
        return Quota(left.get("file_refresh"), left.get("dir_refresh"))

    async def purge(self, paths: Sequence[Path], reference: str) -> str:
        kind = "directory" if paths[0].is_folder else "file"
        # The mode other than "all" skips what looks unchanged, as an object with edited metadata
        # does.
        task = {"type": kind, "mode": "all", "urls": [path.text for path in paths]}
        body = json.dumps({"refresh_task": task}).encode()
        answer = await self._call("POST", self._in_project("content/refresh-tasks"), body)
        return task_id(answer.get("refresh_task"))

    async def is_done(self, task: str) -> bool:
        answer = await self._call("GET", self._in_project(f"historytasks/{task}/detail"))
        if answer.get("failed"):
            message = f"some URLs of the task {task} failed; check that the account has this domain"
            raise StoreError("TaskFailed", message)
        return answer.get("status") == "task_done"

    def _paths(self, name: str) -> list[Path]:
        texts = self.site.spellings(name) + ([] if name.isascii() else [self.site.raw_path(name)])
        return [Path(self.site.url(text)) for text in dict.fromkeys(texts)]

    def _log_in(self, credentials: Credentials) -> None:
        is_by_s3 = credentials.get(_S3_KEYS[0]) and not credentials.get(_OBS_KEYS[0])
        key, secret, token = _S3_KEYS if is_by_s3 else _OBS_KEYS
        self._auth = SdkAuth(
            credentials.for_header(key),
            credentials.for_header(secret),
            credentials.optional_for_header(token),
        )

    def _in_project(self, resource: str) -> str:
        """Returns the request target of a resource in the CDN's enterprise project."""
        return f"/v1.0/cdn/{resource}?enterprise_project_id={self.cdn.id or 'all'}"

    async def _call(self, method: str, target: str, body: bytes = b"") -> dict[str, Any]:
        headers = {"content-type": "application/json"}
        reply = await self._send(method, target, headers, body, self._auth)
        match answer := json_in(reply):  # An error can come under a 200.
            case {"error": {"error_code": code}} | {"error_code": code} if code:
                raise self._refusal(reply, code)
        if not reply.ok:
            raise self._refusal(reply)
        return answer


class SdkAuth(Signer):
    """Signs requests to Huawei's APIs other than OBS. A target's query must be sorted already."""

    def __init__(self, access_key: str, secret_key: str, token: str | None) -> None:
        self._access_key = access_key
        self._secret_key = secret_key
        self._token = token

    def sign(
        self, method: str, host: str, target: str, headers: dict[str, str], body: bytes
    ) -> None:
        headers["x-sdk-date"] = stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time()))
        if self._token:
            headers["x-security-token"] = self._token
        signed = sorted((headers | {"host": host}).items())
        path, _, query = target.partition("?")
        names = ";".join(name for name, _ in signed)
        lines = "".join(f"{name}:{value}\n" for name, value in signed)
        request = "\n".join((method, f"{path}/", query, lines, names, _digest(body)))
        text = f"{_METHOD}\n{stamp}\n{_digest(request.encode())}"
        signature = hmac.new(self._secret_key.encode(), text.encode(), "sha256").hexdigest()
        headers["authorization"] = (
            f"{_METHOD} Access={self._access_key}, SignedHeaders={names}, Signature={signature}"
        )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
