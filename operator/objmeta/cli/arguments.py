"""Declares the types of the keyword arguments that click passes to each command.

Each key of a TypedDict is the Python name of an option or argument in `main.py` or `options.py`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypedDict


class InCluster(NamedTuple):
    """Names the policy that --from-cluster fetches. None means the kubeconfig's default."""

    name: str
    namespace: str | None
    context: str | None


class Network(TypedDict):
    """The options of every command that sends requests, as `run_with_runtime` takes them."""

    timeout: float
    allowed_endpoints: Sequence[str]
    trusted_ca: str | None


class _OnFiles(Network):
    files: Sequence[str]
    output: str


class _OnFilesOrCluster(_OnFiles):
    in_cluster: InCluster | None


class _PassArguments(TypedDict):
    """The options that `plan` and `apply` share."""

    shard: tuple[int, int] | None
    keys_from: str | None
    strict: bool


class PlanArguments(_OnFilesOrCluster, _PassArguments):
    out: Path | None


class ApplyArguments(_OnFiles, _PassArguments):
    journal: Path | None
    plan: Path | None


class DoctorArguments(_OnFilesOrCluster):
    write: bool


class InspectArguments(_OnFilesOrCluster):
    key: str
    version_id: str | None
    origin: str | None
    request_headers: str | None


class UndoArguments(_OnFilesOrCluster):
    journals: Sequence[str]
    only_pass: str | None
    list_passes: bool
    any_endpoint: bool
    dry_run: bool


class PurgeArguments(_OnFilesOrCluster):
    keys_from: str | None
    everything: bool


class ScanArguments(Network):
    url: str
    endpoint: str | None
    region: str | None
    addressing: str
    read_all: bool
    content: bool
    output: str


class _Logging(Network):
    log_format: str
    log_level: str


class ShardArguments(_Logging):
    shard: tuple[int, int]


class RunArguments(_Logging):
    namespaces: Sequence[str]
    all_namespaces: bool
    lease: str | None
    identity: str | None
    port: int | None
    webhook_port: int | None
    address: str | None
    pod_ip: str | None
    max_requests: int
    resync_interval: float
    job_pod: str | None
    job_pod_metadata: str | None
    token_exchanges: str | None
    max_parallelism: int
