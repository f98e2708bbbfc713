"""Implements `objmeta run`, which turns its options into settings and runs the operator."""

import json
from collections.abc import Sequence
from typing import Any, Unpack

import click
from pydantic import TypeAdapter, ValidationError

from objmeta.cli.arguments import Network
from objmeta.cli.failure import CommandError
from objmeta.cli.runtime import run_with_runtime
from objmeta.controller.app import OperatorSettings, StartupError, run_operator
from objmeta.controller.logs import configure_logs
from objmeta.controller.sharding.client import JobSettings
from objmeta.engine.connection import Runtime
from objmeta.engine.pacing import RequestShare
from objmeta.stores.identity.exchanges import TokenExchange


def serve(
    *,
    namespaces: Sequence[str],
    all_namespaces: bool,
    lease: str | None,
    identity: str | None,
    port: int | None,
    address: str | None,
    log_format: str,
    max_requests: int,
    resync_interval: float,
    job_pod: str | None,
    max_parallelism: int,
    log_level: str = "info",
    job_pod_metadata: str | None = None,
    webhook_port: int | None = None,
    pod_ip: str | None = None,
    token_exchanges: str | None = None,
    **network: Unpack[Network],
) -> None:
    if bool(namespaces) == all_namespaces:
        raise click.UsageError("give either --namespace or --all-namespaces")
    lease_namespace, _, lease_name = (lease or "").partition("/")
    settings = OperatorSettings(
        namespaces=sorted(set(namespaces)),
        lease=(lease_namespace, lease_name) if lease else None,
        identity=identity,
        address=address,
        port=port,
        resync_interval=resync_interval,
        jobs=JobSettings(_pod_spec(job_pod), max_parallelism, _pod_metadata(job_pod_metadata))
        if job_pod
        else None,
        webhook_port=webhook_port,
        pod_ip=pod_ip,
        token_exchanges=_exchanges(token_exchanges),
    )

    async def run(runtime: Runtime) -> None:
        runtime.budget = RequestShare(max_requests)
        await run_operator(settings, runtime)

    configure_logs(as_json=log_format == "json", level=log_level)
    try:
        run_with_runtime(run, **network)
    except StartupError as error:
        raise CommandError(str(error)) from None


def _exchanges(text: str | None) -> list[TokenExchange]:
    """Parses --token-exchanges."""
    try:
        return TypeAdapter(list[TokenExchange]).validate_json(text or "[]")
    except ValidationError as error:
        problem = error.errors()[0]
        raise CommandError(
            f"--token-exchanges{list(problem['loc'])}: {problem['msg']}; give a JSON list of "
            '{"endpoint": "HOST", "url": "https://HOST", "audience": "TEXT"}'
        ) from None


def _pod_metadata(text: str | None) -> dict[str, Any]:
    """Parses --job-pod-metadata, which may hold only labels and annotations."""
    try:
        metadata: dict[str, Any] = json.loads(text or "{}")
        if metadata.keys() <= {"labels", "annotations"} and all(
            isinstance(part, dict) for part in metadata.values()
        ):
            return metadata
    except (ValueError, AttributeError):
        pass
    raise CommandError("--job-pod-metadata must be JSON with the maps labels and annotations")


def _pod_spec(text: str) -> dict[str, Any]:
    """Parses --job-pod, which must have exactly one container, with an image."""
    try:
        pod: dict[str, Any] = json.loads(text)
        (container,) = pod["containers"]
        if container["image"]:
            return pod
    except (ValueError, LookupError, TypeError):
        pass
    raise CommandError("--job-pod must be a pod spec in JSON, with one container that has an image")
