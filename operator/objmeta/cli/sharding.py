"""One pod of the operator's Job."""

import asyncio
import contextlib
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Unpack

from pydantic import ValidationError

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.fields import sent_fields
from objmeta.cli.arguments import Network
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.runtime import run_with_runtime
from objmeta.controller.logs import configure_logs
from objmeta.engine import orders
from objmeta.engine.allowance import SimpleChangeBudget
from objmeta.engine.connection import CredentialSource, Runtime
from objmeta.engine.memory import slot_of
from objmeta.engine.orders import STALLED_EXIT, Order, ShardReport
from objmeta.engine.outcomes import FIELD_LOST, Result
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.progress import Checkpoint
from objmeta.engine.reports import log_result, summary, to_finding, to_report, to_tally
from objmeta.engine.shards import Shard
from objmeta.engine.writer import CircuitBreaker
from objmeta.policy.fields import quoted, to_text, unquoted
from objmeta.policy.models import Bucket
from objmeta.policy.text import printable
from objmeta.stores.credentials import CA_KEY, Credentials
from objmeta.stores.errors import SpecError, StoreError
from objmeta.stores.identity.renewing import from_token_file
from objmeta.stores.protocol import Edit
from objmeta.stores.registry import credential_keys

_SAVE_EVERY = 1.0
_PATIENCE, _POLL = 15.0, 0.2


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
    try:
        order = Order.model_validate_json(environ[orders.ORDER_VARIABLE])
        pod = _Pod(order, shard, Path(environ[orders.REPORT_VARIABLE]))
    except (KeyError, ValidationError):
        raise CommandError("this command is for the operator's Jobs; use apply --shard") from None
    failures = environ.get(orders.FAILURES_VARIABLE, "")
    pod.report.attempt = int(failures) if failures.isdecimal() else 0
    if pod.report.attempt:
        pod.succeed(await _predecessors_report(environ.get(orders.RESUME_VARIABLE)))
    if not pod.has_lost_fields:
        await pod.run(runtime, _source_for(order, runtime, environ))
    return pod.end()


class _Pod:
    def __init__(self, order: Order, shard: Shard, report_file: Path) -> None:
        spec = order.policy.spec
        spec = spec.model_copy(update={"limits": shard.share_of(spec.limits)})
        order.policy = order.policy.model_copy(update={"spec": spec})
        self._order, self._shard, self._report_file = order, shard, report_file
        after, self._until = shard.range_in(order.cuts)
        self._place, self._share = Checkpoint(after), spec.limits.max_changes or 0
        self._allowance = SimpleChangeBudget(spec.limits.max_changes, 0, self._reserve)
        self._brake, self._written = CircuitBreaker(), Backlog()
        self.report = ShardReport(is_unfinished=True)

    @property
    def has_lost_fields(self) -> bool:
        return bool(self.report.error and self.report.error[0] == FIELD_LOST)

    def succeed(self, earlier: ShardReport) -> None:
        report = self.report
        report.unsettled_slots, report.harmed = earlier.unsettled_slots, earlier.harmed
        if earlier.error and earlier.error[0] == FIELD_LOST:
            report.error, report.stalls = earlier.error, earlier.stalls
        # Nobody knows what a pod has spent that left no word.
        is_direct = earlier.attempt is not None and earlier.attempt + 1 == report.attempt
        self._allowance.used = earlier.changes_made if is_direct else self._share
        if earlier.checkpoint:
            self._place = Checkpoint(unquoted(earlier.checkpoint), to_tally(earlier.report))

    async def run(self, runtime: Runtime, credentials: CredentialSource) -> None:
        order, report = self._order, self.report
        options = PassOptions(
            shard=None if order.cuts else self._shard,
            resume_from=self._place,  # The pass moves it on.
            until=self._until,
            allowance=self._allowance,
            brake=self._brake,
            pass_id=order.pass_id,
            on_result=self._note,
            watcher=self if order.policy.spec.cdn else None,
        )
        saving = asyncio.create_task(self._keep_saving())
        try:
            tally = await Pass(
                order.stake_claims(runtime.claims), credentials, runtime, options
            ).run()
            self._place, report.is_unfinished = Checkpoint("", tally), False
            if options.watcher and not report.attempt:
                report.written = self._written.to_store(orders.MAX_REPORT_BYTES // 3)
            tell("note", f"{order.policy.name}: {summary(tally)}")
        except StoreError as error:
            if error.store_says:
                tell("note", f"the store says: {error.store_says}")
            self._fail(error)
        finally:
            saving.cancel()
            self._allowance.release()
            self._save()

    def end(self) -> int:
        """After a loss it is for the operator to say whether the pass is tried again."""
        report = self.report
        if report.error:
            tell("error", ": ".join((self._order.policy.name, *report.error)))
        is_last = report.stalls or self.has_lost_fields
        if is_last or not report.error:
            report.changes_left = max(0, self._share - self._allowance.used)
        self._save()
        return STALLED_EXIT if is_last else Exit.ERROR if report.error else Exit.OK

    async def before(self, edit: Edit) -> bool:
        return False

    def after(self, edit: Edit, *, may_have_changed: bool) -> None:
        if may_have_changed and sent_fields(edit.changes):
            self._written.add(edit.state.entry.key)

    def _note(self, result: Result) -> None:
        self.report.unsettled_slots |= (not result.is_settled) << slot_of(result.key)
        log_result(self._order.policy.name, result)
        if result.needs_a_person:
            self.report.harmed.append(to_finding(result))
            if self._brake.error:
                self._fail(self._brake.error)
            self._save()

    def _fail(self, error: StoreError) -> None:
        error = self._brake.error or error
        self.report.stalls = isinstance(error, SpecError)
        self.report.error = error.reason, printable(error.message, 500)

    def _save(self) -> None:
        """The kubelet reads this file however the container ends."""
        report, place = self.report, self._place
        report.checkpoint, report.report = quoted(place.key), to_report(place.tally)
        report.changes_made = self._allowance.committed
        self._report_file.write_text(report.to_message(), encoding="utf-8")

    async def _reserve(self) -> None:
        self._save()

    async def _keep_saving(self) -> None:
        while True:
            self._save()
            await asyncio.sleep(_SAVE_EVERY)


async def _predecessors_report(folder: str | None) -> ShardReport:
    """The operator hands it on through an annotation, a moment after this pod is made."""
    with contextlib.suppress(TimeoutError, ValidationError):
        async with asyncio.timeout(_PATIENCE):
            while folder and not (text := _text_of(Path(folder, orders.RESUME_FILE))):  # noqa: ASYNC110
                await asyncio.sleep(_POLL)
        return ShardReport.model_validate_json(text if folder else "")
    return ShardReport()


def _text_of(file: Path) -> str:
    return file.read_text("utf-8") if file.is_file() else ""


def _source_for(order: Order, runtime: Runtime, environ: Mapping[str, str]) -> CredentialSource:
    bucket = order.policy.spec.bucket
    if not (bucket.identity and order.exchange):
        return partial(_read_secret, bucket, environ)
    file = Path(environ[orders.TOKEN_VARIABLE], orders.TOKEN_FILE)
    keys = from_token_file(file, bucket.identity, order.exchange.url, runtime.transport)

    async def source() -> Credentials:
        return (await keys()).beside(await _read_secret(bucket, environ))

    return source


async def _read_secret(bucket: Bucket, environ: Mapping[str, str]) -> Credentials:
    """From its volume, which follows the Secret, while the environment stays as it began."""
    folder = environ.get(orders.SECRET_VARIABLE)
    values = await asyncio.to_thread(_read_files, Path(folder), bucket) if folder else {}
    return Credentials(values or environ, "the Secret")


def _read_files(folder: Path, bucket: Bucket) -> dict[str, str]:
    # The kubelet swaps this link, so all that is read through its target is of one version.
    current = (folder / "..data").resolve() if (folder / "..data").exists() else folder
    files = (current / name for name in (*credential_keys(bucket), CA_KEY))
    return {file.name: to_text(file.read_bytes()) for file in files if file.is_file()}
