"""One pod of the operator's Job."""

import asyncio
import os
from functools import partial
from pathlib import Path
from typing import Unpack
from urllib.parse import quote, unquote

from pydantic import ValidationError

from objmeta.cli.arguments import Network
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.runtime import run_with_runtime
from objmeta.cli.shard_progress import predecessors_report
from objmeta.controller.logs import configure_logs
from objmeta.engine.allowance import Allowance
from objmeta.engine.connection import CredentialSource, Runtime
from objmeta.engine.memory import slot_of
from objmeta.engine.orders import (
    ORDER_VARIABLE,
    REPORT_VARIABLE,
    SECRET_VARIABLE,
    STALLED_EXIT,
    TOKEN_FILE,
    TOKEN_VARIABLE,
    Order,
    ShardReport,
)
from objmeta.engine.outcomes import Result
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.progress import Checkpoint
from objmeta.engine.reports import summary, to_report, to_tally
from objmeta.engine.result_log import log_result
from objmeta.engine.shards import Shard
from objmeta.policy.fields import to_bytes, to_text
from objmeta.policy.models import Bucket
from objmeta.policy.text import printable
from objmeta.stores.credentials import CA_KEY, Credentials
from objmeta.stores.errors import SpecError, StoreError
from objmeta.stores.identity.renewing import from_token_file
from objmeta.stores.registry import credential_keys

_SAVE_EVERY = 1.0


def run_shard(
    *,
    shard: tuple[int, int],
    log_format: str = "text",
    log_level: str = "info",
    **network: Unpack[Network],
) -> int:
    """Succeeds if the pass got to its end: failed objects are no reason to run the pod again."""
    try:
        order = Order.model_validate_json(os.environ[ORDER_VARIABLE])
        report_file = Path(os.environ[REPORT_VARIABLE])
    except (KeyError, ValidationError):
        raise CommandError("this command is for the operator's Jobs; use apply --shard") from None
    share, report = Shard(*shard), ShardReport(is_unfinished=True)
    spec = order.policy.spec
    spec = spec.model_copy(update={"limits": share.share_of(spec.limits)})
    order.policy = order.policy.model_copy(update={"spec": spec})

    def note(result: Result) -> None:
        report.unsettled_slots |= (not result.is_settled) << slot_of(result.key)
        log_result(order.policy.name, result)

    def save() -> None:
        """The kubelet reads this file however the container ends."""
        report_file.write_text(report.to_message(), encoding="utf-8")

    async def run(runtime: Runtime) -> None:
        after, until = share.range_in(order.cuts)
        start = Checkpoint(after)
        if earlier := await predecessors_report():
            report.unsettled_slots, start.changes_made = (
                earlier.unsettled_slots,
                earlier.changes_made,
            )
            if earlier.checkpoint:
                start.key = unquote(earlier.checkpoint, errors="surrogateescape")
                start.tally = to_tally(earlier.report)

        async def keep_place() -> None:
            report.checkpoint, report.report = quote(to_bytes(start.key)), to_report(start.tally)
            report.changes_made = allowance.committed
            save()

        async def keep_places() -> None:
            while True:
                await asyncio.sleep(_SAVE_EVERY)
                await keep_place()

        allowance = Allowance(spec.limits.max_changes, start.changes_made, keep_place)
        options = PassOptions(
            shard=None if order.cuts else share,
            resume_from=start,  # The pass moves it on.
            until=until,
            allowance=allowance,
            pass_id=order.pass_id,
            on_result=note,
        )
        one_pass = Pass(
            order.stake_claims(runtime.claims), _source_for(order, runtime), runtime, options
        )
        saving = asyncio.create_task(keep_places())
        try:
            tally = await one_pass.run()
        finally:
            saving.cancel()
            allowance.release()
            await keep_place()
        report.report, report.checkpoint, report.is_unfinished = to_report(tally), "", False
        tell("note", f"{order.policy.name}: {summary(tally)}")

    configure_logs(as_json=log_format == "json", level=log_level)
    try:
        run_with_runtime(run, **network)
    except StoreError as error:
        report.stalls = isinstance(error, SpecError)
        report.error = (error.reason, printable(error.message, 500))
        tell("error", f"{order.policy.name}: {error.reason}: {error.message}")
    save()
    return STALLED_EXIT if report.stalls else Exit.ERROR if report.error else Exit.OK


def _source_for(order: Order, runtime: Runtime) -> CredentialSource:
    bucket = order.policy.spec.bucket
    if not (bucket.identity and order.exchange):
        return partial(_read_secret, bucket)
    file = Path(os.environ[TOKEN_VARIABLE], TOKEN_FILE)
    keys = from_token_file(file, bucket.identity, order.exchange.url, runtime.transport)

    async def source() -> Credentials:
        return (await keys()).beside(await _read_secret(bucket))

    return source


async def _read_secret(bucket: Bucket) -> Credentials:
    """From its volume, which follows the Secret, while the environment stays as it began."""
    folder = os.environ.get(SECRET_VARIABLE)
    values = await asyncio.to_thread(_read_files, Path(folder), bucket) if folder else {}
    return Credentials(values or os.environ, "the Secret")


def _read_files(folder: Path, bucket: Bucket) -> dict[str, str]:
    # The kubelet swaps this link, so all that is read through its target is of one version.
    current = (folder / "..data").resolve() if (folder / "..data").exists() else folder
    files = (current / name for name in (*credential_keys(bucket), CA_KEY))
    return {file.name: to_text(file.read_bytes()) for file in files if file.is_file()}
