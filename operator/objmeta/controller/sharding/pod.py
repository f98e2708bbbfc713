"""The work of one pod of a Job: a pass over its shard, and a report for the operator."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.fields import sent_fields
from objmeta.controller.sharding import order as orders
from objmeta.controller.sharding.order import Order, ShardReport
from objmeta.engine.allowance import SimpleChangeBudget
from objmeta.engine.connection import CredentialSource, Runtime
from objmeta.engine.gates import WriteEffect, WriteGate
from objmeta.engine.memory import slot_of
from objmeta.engine.outcomes import FIELD_LOST, Result
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.passes import Pass
from objmeta.engine.progress import Checkpoint
from objmeta.engine.reports import log_result, summary, to_finding, to_report, to_tally
from objmeta.engine.run_state import RunState
from objmeta.engine.shards import Shard
from objmeta.policy.fields import quoted, to_text, unquoted
from objmeta.policy.models import Bucket
from objmeta.policy.text import printable
from objmeta.stores.credentials import CA_KEY, Credentials
from objmeta.stores.errors import SpecError, StoreError
from objmeta.stores.identity.renewing import from_token_file
from objmeta.stores.protocol import Edit
from objmeta.stores.registry import credential_keys

_SAVE_EVERY = 1.0
# A pod that replaces another waits this many seconds for that one's report.
_PATIENCE = 15.0
_POLL = 0.2


class _WrittenKeys(WriteGate):
    """Collects the keys that the operator will have to purge."""

    def __init__(self) -> None:
        self.backlog = Backlog()

    def write_ended(self, edit: Edit, effect: WriteEffect) -> None:
        if effect is WriteEffect.MAY_HAVE_CHANGED and sent_fields(edit.changes):
            self.backlog.add(edit.state.entry.key)


class PodState(RunState):
    """A pod's `RunState`. It is saved in the file that the kubelet reads when the pod ends."""

    def __init__(self, order: Order, shard: Shard, report_file: Path) -> None:
        spec = order.policy.spec
        spec = spec.model_copy(update={"limits": shard.share_of(spec.limits)})
        order.policy = order.policy.model_copy(update={"spec": spec})
        super().__init__(SimpleChangeBudget(spec.limits.max_changes, 0, self.persist))
        after, until = shard.range_in(order.cuts)
        self._order = order
        self._shard = shard
        self._report_file = report_file
        self._checkpoint = Checkpoint(after)
        self._until = until
        self._share_of_changes = spec.limits.max_changes or 0
        self.name = order.policy.name
        self.report = ShardReport(is_unfinished=True)

    @property
    def has_lost_fields(self) -> bool:
        return bool(self.report.error and self.report.error[0] == FIELD_LOST)

    @property
    def forbids_retry(self) -> bool:
        """After a loss, it is for the operator to say whether the pass is tried again."""
        return self.report.stalls or self.has_lost_fields

    async def work(
        self, runtime: Runtime, environ: Mapping[str, str], note: Callable[[str], None]
    ) -> None:
        """Runs the shard, from where an earlier pod has left it, and leaves the last report."""
        failures = environ.get(orders.FAILURES_VARIABLE, "")
        self.report.attempt = int(failures) if failures.isdecimal() else 0
        if self.report.attempt:
            self._resume_from(await _predecessors_report(environ.get(orders.RESUME_VARIABLE)))
        if not self.has_lost_fields:
            await self._run_pass(runtime, _source_for(self._order, runtime, environ), note)
        if self.forbids_retry or not self.report.error:
            self.report.changes_left = max(0, self._share_of_changes - self.budget.used)
        self._save()

    def _resume_from(self, earlier: ShardReport) -> None:
        report = self.report
        report.unsettled_slots = earlier.unsettled_slots
        report.harmed = earlier.harmed
        if earlier.error and earlier.error[0] == FIELD_LOST:
            report.error = earlier.error
            report.stalls = earlier.stalls
        # Nobody knows what a pod has spent that left no report, so it counts as having spent all.
        is_direct = earlier.attempt is not None and earlier.attempt + 1 == report.attempt
        self.budget.used = earlier.changes_made if is_direct else self._share_of_changes
        if earlier.checkpoint:
            self._checkpoint = Checkpoint(unquoted(earlier.checkpoint), to_tally(earlier.report))

    async def _run_pass(
        self, runtime: Runtime, credentials: CredentialSource, note: Callable[[str], None]
    ) -> None:
        order = self._order
        written = _WrittenKeys()
        settings = PassSettings(
            shard=None if order.cuts else self._shard,
            resume_from=self._checkpoint,  # The pass moves this very object on.
            until=self._until,
            pass_id=order.pass_id,
            on_result=self._note_result,
            gates=[written] if order.policy.spec.cdn else (),
        )
        saving = asyncio.create_task(self._keep_saving())
        try:
            claim = order.register_claims(runtime.claims)
            tally = await Pass(claim, credentials, runtime, settings, self).run()
            self._checkpoint = Checkpoint("", tally)
            self.report.is_unfinished = False
            # Only a first attempt knows all that was written in its shard.
            if settings.gates and not self.report.attempt:
                self.report.written = written.backlog.to_store(orders.MAX_REPORT_BYTES // 3)
            note(f"{self.name}: {summary(tally)}")
        except StoreError as error:
            if error.store_says:
                note(f"the store says: {error.store_says}")
            self._fail(error)
        finally:
            saving.cancel()
            self.budget.release()
            self._save()

    def _note_result(self, result: Result) -> None:
        if not result.is_settled:
            self.report.unsettled_slots |= 1 << slot_of(result.key)
        log_result(self.name, result)
        if result.needs_a_person:
            self.report.harmed.append(to_finding(result))
            if self.breaker.error:
                self._fail(self.breaker.error)
            self._save()

    def _fail(self, error: StoreError) -> None:
        error = self.breaker.error or error
        self.report.stalls = isinstance(error, SpecError)
        self.report.error = error.reason, printable(error.message, 500)

    async def persist(self) -> None:
        self._save()

    def _save(self) -> None:
        report = self.report
        report.checkpoint = quoted(self._checkpoint.key)
        report.report = to_report(self._checkpoint.tally)
        report.changes_made = self.budget.committed
        self._report_file.write_text(report.to_message(), encoding="utf-8")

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
