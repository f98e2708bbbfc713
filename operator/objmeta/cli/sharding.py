"""One pod of the operator's Job."""

import os
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.runtime import fixed, run_with_runtime
from objmeta.engine.connection import Runtime
from objmeta.engine.memory import slot_of
from objmeta.engine.orders import ORDER_VARIABLE, REPORT_VARIABLE, STALLED_EXIT, Order, ShardReport
from objmeta.engine.outcomes import Result
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.reports import summary, to_report
from objmeta.engine.shards import Shard
from objmeta.policy.text import printable
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import SpecError, StoreError


def run_shard(*, shard: tuple[int, int], **network: Any) -> int:
    """Succeeds if the pass got to its end: failed objects are no reason to run the pod again."""
    try:
        order = Order.model_validate_json(os.environ[ORDER_VARIABLE])
        report_file = Path(os.environ[REPORT_VARIABLE])
    except (KeyError, ValidationError):
        raise CommandError("this command is for the operator's Jobs; use apply --shard") from None
    share, report = Shard(*shard), ShardReport()
    spec = order.policy.spec
    spec = spec.model_copy(update={"limits": share.share_of(spec.limits)})
    order.policy = order.policy.model_copy(update={"spec": spec})

    def note(result: Result) -> None:
        report.unsettled_slots |= (not result.is_settled) << slot_of(result.key)
        if result.needs_a_person:
            tell("warning", f"{result.key}: {result.reason}: {result.message}")

    async def run(runtime: Runtime) -> None:
        credentials = fixed(Credentials(os.environ, "the Secret"))
        options = PassOptions(shard=share, pass_id=order.pass_id, on_result=note)
        tally = await Pass(order.stake_claims(runtime.claims), credentials, runtime, options).run()
        report.report = to_report(tally)
        tell("note", f"{order.policy.name}: {summary(tally)}")

    try:
        run_with_runtime(run, **network)
    except StoreError as error:
        report.stalls = isinstance(error, SpecError)
        report.error = (error.reason, printable(error.message, 500))
        tell("error", f"{order.policy.name}: {error.reason}: {error.message}")
    report_file.write_text(report.to_message(), encoding="utf-8")
    return STALLED_EXIT if report.stalls else Exit.ERROR if report.error else Exit.OK
