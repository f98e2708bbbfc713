"""Calls the Kubernetes API with plain dictionaries.

The client library's typed models cost 30 MiB and add nothing here.
"""

import asyncio
import json
import os
import time
from collections.abc import Mapping
from typing import Any

import aiohttp
from kubernetes.aio import config
from kubernetes.aio.client.api_client import ApiClient
from kubernetes.aio.client.configuration import Configuration

from objmeta import __version__

Json = dict[str, Any]

API_RETRY = 2.0
_TIMEOUT = 10.0
_RETRIES_WHEN_BUSY = 5
# The kubelet replaces a service account's token minutes before it expires.
_LOGIN_LIFETIME = 60.0


class KubeError(Exception):
    """A request to the API server, or the login to it, has failed."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status  # 0 if no answer came

    @property
    def is_transient(self) -> bool:
        return self.status in (0, 401, 429) or self.status >= 500


async def log_in(context: str | None = None) -> Configuration:
    """Loads a client configuration, afresh at each call.

    It comes from KUBECONFIG, else from the pod's service account, else from ~/.kube/config.
    """
    configuration = Configuration()
    kubeconfig = os.environ.get("KUBECONFIG")
    try:
        if not (kubeconfig or context) and "KUBERNETES_SERVICE_HOST" in os.environ:
            config.load_incluster_config(configuration, try_refresh_token=False)  # type: ignore[no-untyped-call]
        else:
            await config.load_kube_config(  # type: ignore[no-untyped-call]
                kubeconfig, context, client_configuration=configuration, persist_config=False
            )
    except Exception as error:  # The loader raises all sorts, and some of them quote the file.
        source = kubeconfig or "the default kubeconfig or service account"
        raise KubeError(
            0,
            f"cannot log in with {source} ({type(error).__name__}); check KUBECONFIG"
            + (" and --context" if context else ""),
        ) from None
    if token := configuration.api_key.get("BearerToken"):
        configuration.api_key["BearerToken"] = token.strip()
    return configuration


class Kube:
    """A JSON client for the API server, which limits its concurrency and renews its token."""

    def __init__(
        self, configuration: Configuration, concurrency: int = 16, context: str | None = None
    ) -> None:
        self._context = context
        self._configuration = configuration
        self._logged_in_at = time.monotonic()
        self._request_slots = asyncio.Semaphore(concurrency)
        # HTTPS_PROXY is for the stores. A kubeconfig names its own proxy.
        configuration.client_session_kwargs = {"trust_env": False, "read_bufsize": 2**16}
        self._client = ApiClient(configuration)
        # The API server takes the field manager's name from the user agent too.
        self._client.user_agent = f"objmeta/{__version__}"

    async def aclose(self) -> None:
        await self._client.close()  # type: ignore[no-untyped-call]

    async def get(self, path: str, **query: str) -> Json:
        return await self._request("GET", path, query=query)

    async def find(self, path: str) -> Json | None:
        """Like `get`, but returns None for a 404."""
        try:
            return await self.get(path)
        except KubeError as error:
            if error.status == 404:
                return None
            raise

    async def create(self, path: str, body: Json) -> Json:
        return await self._request("POST", path, body)

    async def replace(self, path: str, body: Json) -> Json:
        return await self._request("PUT", path, body)

    async def patch(self, path: str, operations: list[Json]) -> Json:
        """Applies a JSON Patch."""
        return await self._request("PATCH", path, operations)

    async def delete(self, path: str, **query: str) -> Json:
        return await self._request("DELETE", path, query=query)

    async def _request(
        self,
        method: str,
        path: str,
        body: Json | list[Json] | None = None,
        query: Mapping[str, str] | None = None,
    ) -> Json:
        async with self._request_slots:
            if time.monotonic() - self._logged_in_at > _LOGIN_LIFETIME:
                await self._renew_token()
            status, content = await self._send(method, path, body, query or {})
            if status == 401:
                await self._renew_token()
                status, content = await self._send(method, path, body, query or {})
            # The API server answers 429 for a moment after each change of a CRD, as in an upgrade.
            for _ in range(_RETRIES_WHEN_BUSY):
                if status == 429:
                    await asyncio.sleep(1)
                    status, content = await self._send(method, path, body, query or {})
        try:
            answer: Json = json.loads(content)
        except ValueError:
            # The API server answers a 404 that is not JSON for a kind that it does not know.
            if status == 404:
                raise KubeError(status, f"HTTP 404: the API server does not serve {path}") from None
            raise KubeError(max(status, 500), f"{method} {path}: the answer is not JSON") from None
        if status >= 400:
            raise KubeError(status, f"HTTP {status}: {answer.get('message')}")
        return answer

    async def _send(
        self, method: str, path: str, body: Json | list[Json] | None, query: Mapping[str, str]
    ) -> tuple[int, bytes]:
        kind = "application/json-patch+json" if method == "PATCH" else "application/json"
        request = await self._client.param_serialize(
            method,
            path,
            query_params=list(query.items()),
            header_params={"Accept": "application/json", "Content-Type": kind},
            body=body,
            auth_settings=["BearerToken"],
        )
        try:
            async with asyncio.timeout(_TIMEOUT):
                response = await self._client.call_api(*request)
                return response.status, await response.read()  # type: ignore[no-untyped-call]
        except (aiohttp.ClientError, OSError) as error:
            host = self._configuration.host
            raise KubeError(0, f"no answer from {host} ({type(error).__name__})") from None

    async def _renew_token(self) -> None:
        self._logged_in_at = time.monotonic()
        self._configuration.api_key = (await log_in(self._context)).api_key
