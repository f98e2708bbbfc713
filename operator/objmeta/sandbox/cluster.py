"""Embeds a Kubernetes API, by adding to kmock the bookkeeping that it leaves to its users.

It validates nothing and has no RBAC; the cluster tests use a real API server for those.
"""

import asyncio
import itertools
import json
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import httpx
import kmock

Json = dict[str, Any]

_PLURALS = {
    ("v1", "Event"): "events",
    ("v1", "Namespace"): "namespaces",
    ("v1", "Secret"): "secrets",
    ("objmeta.dev/v1alpha1", "ObjectMetadataPolicy"): "objectmetadatapolicies",
}


class EmbeddedCluster:
    """A small client of the embedded API. A manifest without a namespace is in `default`."""

    def __init__(
        self, client: httpx.Client, api: kmock.KubernetesEmulator, kubeconfig: Path
    ) -> None:
        self._client = client
        self._versions = itertools.count(1)
        self.api = api
        self.kubeconfig = kubeconfig

    def get(self, manifest: Json) -> Json:
        """Returns the stored resource that the manifest names, or an empty dict if none exists."""
        reply = self._client.get(_path(manifest))
        return {} if reply.status_code == 404 else dict(reply.raise_for_status().json())

    def apply(self, manifest: Json) -> None:
        """Creates or updates the resource, and sets the metadata that an API server would.

        An update replaces the whole spec, and raises the generation if the spec has changed.
        """
        if existing := self.get(manifest):
            is_edit = manifest.get("spec") != existing.get("spec")
            generation = existing["metadata"]["generation"] + is_edit
            counters = {"generation": generation, "resourceVersion": str(next(self._versions))}
            patch = manifest | {"metadata": manifest["metadata"] | counters}
            if is_edit:
                patch["spec"] = _merge_patch(existing["spec"], manifest["spec"])
            headers = {"Content-Type": "application/merge-patch+json"}
            self._client.patch(_path(manifest), json=patch, headers=headers).raise_for_status()
            return
        generated = {
            "namespace": "default",
            "uid": str(uuid.uuid4()),
            "generation": 1,
            "resourceVersion": str(next(self._versions)),
            "creationTimestamp": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
        }
        body = manifest | {"metadata": generated | manifest["metadata"]}
        self._client.post(_path(manifest).rpartition("/")[0], json=body).raise_for_status()

    def delete(self, manifest: Json) -> None:
        self._client.delete(_path(manifest)).raise_for_status()

    def events(self, namespace: str = "default") -> list[Json]:
        return list(self._client.get(f"/api/v1/namespaces/{namespace}/events").json()["items"])


@contextmanager
def embedded_cluster(folder: Path) -> Iterator[EmbeddedCluster]:
    """Serves the API on loopback from its own thread, and writes a kubeconfig into `folder`."""
    started: Future[tuple[str, kmock.KubernetesEmulator]] = Future()
    finished: Future[None] = Future()
    with ThreadPoolExecutor(1) as thread:
        serving = thread.submit(asyncio.run, _serve(started, finished))
        # If the server fails to start, the wait for `started` below must not hang.
        serving.add_done_callback(lambda _: started.cancel())
        try:
            url, api = started.result()
            kubeconfig = folder / "kubeconfig"
            kubeconfig.write_text(json.dumps(_kubeconfig(url)), "utf-8")
            with httpx.Client(base_url=url, trust_env=False, timeout=30) as client:
                yield EmbeddedCluster(client, api, kubeconfig)
        finally:
            finished.set_result(None)
            serving.result()


async def _serve(
    started: Future[tuple[str, kmock.KubernetesEmulator]], finished: Future[None]
) -> None:
    """Runs kmock, gives its URL and emulator to `started`, and stops once `finished` is set."""
    async with kmock.KubernetesEmulator() as api, kmock.Server(api) as server:
        for (api_version, kind), plural in _PLURALS.items():
            api.resources[f"{api_version}/{plural}"] = kmock.ResourceInfo(
                kind=kind,
                namespaced=kind != "Namespace",
                verbs={"get", "list", "watch", "create", "patch", "delete"},
                subresources={"status"},
            )
        started.set_result((str(server.url).rstrip("/"), api))
        await asyncio.wrap_future(finished)


def _path(manifest: Json) -> str:
    api_version, metadata = manifest["apiVersion"], manifest["metadata"]
    root = "/api/v1" if api_version == "v1" else f"/apis/{api_version}"
    plural = _PLURALS[api_version, manifest["kind"]]
    return f"{root}/namespaces/{metadata.get('namespace', 'default')}/{plural}/{metadata['name']}"


def _merge_patch(old: Any, new: Any) -> Any:
    """Returns the JSON merge patch that turns `old` into `new`."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return dict.fromkeys(old) | {
        key: _merge_patch(old.get(key), value) for key, value in new.items()
    }


def _kubeconfig(url: str) -> Json:
    return {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "embedded",
        "clusters": [{"name": "embedded", "cluster": {"server": url}}],
        "users": [{"name": "embedded", "user": {}}],
        "contexts": [{"name": "embedded", "context": {"cluster": "embedded", "user": "embedded"}}],
    }
