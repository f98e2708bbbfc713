"""`shard`, the command of a Job's pods. Their work is in `objmeta.controller.sharding.pod`."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Unpack

from pydantic import ValidationError

from objmeta.cli.arguments import Network
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.runtime import run_with_runtime
from objmeta.controller.logs import configure_logs
from objmeta.controller.sharding.order import ORDER_VARIABLE, REPORT_VARIABLE, STALLED_EXIT, Order
from objmeta.controller.sharding.pod import PodState
from objmeta.engine.connection import Runtime
from objmeta.engine.shards import Shard


def run_shard(
    *,
    shard: tuple[int, int],
    log_format: str = "text",
    log_level: str = "info",
    **network: Unpack[Network],
) -> int:
    """Succeeds if the pass got to its end: failed objects are no reason to run the pod again."""
    configure_logs(as_json=log_format == "json", level=log_level)
    return run_with_runtime(lambda runtime: run_pod(Shard(*shard), runtime, os.environ), **network)


async def run_pod(shard: Shard, runtime: Runtime, environ: Mapping[str, str]) -> int:
    """Returns the pod's exit code, by which Kubernetes decides whether to start another."""
    try:
        order = Order.model_validate_json(environ[ORDER_VARIABLE])
        pod = PodState(order, shard, Path(environ[REPORT_VARIABLE]))
    except (KeyError, ValidationError):
        raise CommandError("this command is for the operator's Jobs; use apply --shard") from None
    await pod.work(runtime, environ, partial(tell, "note"))
    if pod.report.error:
        tell("error", ": ".join((pod.name, *pod.report.error)))
    if pod.forbids_retry:
        return STALLED_EXIT
    return Exit.ERROR if pod.report.error else Exit.OK
