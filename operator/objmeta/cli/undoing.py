"""Implements the `undo` command, which reads journals and takes their changes back."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path
from typing import Unpack

import click

from objmeta.cli.arguments import InCluster, Network
from objmeta.cli.credentials.finding import source_for
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.inputs import load
from objmeta.cli.purging import Purging, purgers_of
from objmeta.cli.reporting import Reporter
from objmeta.cli.runtime import connect, run_with_runtime
from objmeta.engine.connection import Connection, Runtime
from objmeta.engine.journal import PASS_ID
from objmeta.engine.records import (
    Histories,
    Record,
    UnreadableJournalError,
    parse_records,
    stored_passes,
    stream_stored,
)
from objmeta.engine.undo import Undo
from objmeta.policy.manifests import Manifests
from objmeta.policy.models import Policy
from objmeta.policy.text import count_of, printable
from objmeta.stores.errors import StoreError


class _Sorter:
    """Groups the journal's records by policy as they are read."""

    def __init__(self, policies: list[Policy]) -> None:
        self._policies = policies
        self._histories: dict[str, Histories] = defaultdict(Histories)
        self._unknown_policies: set[str] = set()
        # The number of records with changes, by policy name and pass id.
        self.passes: dict[str, Counter[str]] = defaultdict(Counter)
        self.is_empty = True

    def add(self, record: Record) -> None:
        self.is_empty = False
        if not (owners := [policy for policy in self._policies if record.is_of(policy)]):
            self._unknown_policies.add(record.policy)
        for policy in owners:
            if record.bucket != policy.spec.bucket.name:
                raise CommandError(
                    f"the journal is of the bucket {record.bucket}, but {policy.name} names "
                    f"{policy.spec.bucket.name}; give the policy as it was"
                )
            self._histories[policy.name].add(record)
            if record.changes:
                self.passes[policy.name][record.pass_id] += 1

    def work(self) -> list[tuple[Policy, Histories]]:
        """Returns each policy that has records, with those records.

        Records of policies that were not given cause a warning, or an error if there are no others.
        """
        work = [(p, self._histories[p.name]) for p in self._policies if p.name in self._histories]
        if self._unknown_policies:
            names = ", ".join(sorted(self._unknown_policies))
            message = f"the journal has changes by {names}; add with -f to undo them"
            if not work:
                raise CommandError(message)
            tell("warning", message)
        return work


def undo_passes(
    *,
    files: Sequence[str],
    journals: Sequence[str],
    only_pass: str | None,
    list_passes: bool,
    any_endpoint: bool,
    dry_run: bool,
    output: str,
    in_cluster: InCluster | None = None,
    **network: Unpack[Network],
) -> Exit:
    """Undoes or lists journalled passes. Each of `journals` is a file's path or a pass id."""
    if not journals and not list_passes:
        raise click.UsageError("give --journal FILE or --journal PASS; --list shows the passes")
    manifests = load(files, in_cluster=in_cluster)
    pass_ids = [name for name in journals if re.fullmatch(PASS_ID, name)]
    paths = [Path(name) for name in journals if name not in pass_ids]

    async def run(runtime: Runtime) -> Exit:
        if not journals:
            await _list_stored(manifests, runtime, output)
            return Exit.OK
        sorter = _Sorter(manifests.policies)
        async for record in _read_all(paths, pass_ids, manifests, runtime):
            if not only_pass or record.pass_id == only_pass:
                sorter.add(record._replace(location=None) if any_endpoint else record)
        if only_pass and sorter.is_empty:
            raise CommandError(f"the journal has no pass {only_pass}; --list shows those it has")
        work = sorter.work()
        if not list_passes:
            return await _undo_all(work, manifests, runtime, dry_run, output)
        for policy, _ in work:
            for pass_id, count in sorter.passes[policy.name].items():
                _show_pass(policy, pass_id, "record", count, output)
        return Exit.OK

    try:
        return run_with_runtime(run, **network)
    except UnreadableJournalError as error:
        raise CommandError(str(error)) from None
    except StoreError as error:
        raise CommandError(f"cannot read the journal: {error.reason}: {error.message}") from None


async def _undo_all(
    work: list[tuple[Policy, Histories]],
    manifests: Manifests,
    runtime: Runtime,
    dry_run: bool,
    output: str,
) -> Exit:
    """Undoes the policies in the reverse of the order in which `apply` runs them."""
    if not work:
        tell("note", "the journal holds no changes")
    status = Exit.OK
    for policy, records in reversed(work):
        if policy.spec.writes:
            tell(
                "warning",
                f"if an operator runs {policy.name}, suspend it first (spec.suspend: true), "
                "or its next pass makes these changes again",
            )
        purging = Purging(purgers_of(policy, manifests, runtime), dry_run=dry_run)
        reporter = Reporter(policy, output, purging=purging)
        credentials = source_for(policy, manifests, runtime.transport)
        undo = Undo(
            policy,
            records,
            credentials,
            runtime,
            dry_run=dry_run,
            on_result=reporter.add,
            gates=[purging] if purging else (),
        )
        status = max(status, await reporter.follow(undo, runtime.long_copies))
    return status


async def _read_all(
    paths: list[Path], pass_ids: list[str], manifests: Manifests, runtime: Runtime
) -> AsyncIterator[Record]:
    for path in paths:
        for record in _read_file(path):
            yield record
    for pass_id in pass_ids:
        async for record in _read_stored(pass_id, manifests, runtime):
            yield record


def _read_file(path: Path) -> Iterator[Record]:
    try:
        with path.open("rb") as file:
            yield from parse_records(file, str(path))
    except OSError as error:
        raise CommandError(
            f"{path}: {error.strerror}; give a journal's file, or a pass of --list"
        ) from None


def _journalled(manifests: Manifests, runtime: Runtime) -> list[tuple[Policy, Connection]]:
    """Returns the policies that keep a journal in a bucket, each with its connection."""
    policies = [policy for policy in manifests.policies if policy.spec.journal]
    if not policies:
        raise CommandError("no policy has spec.journal; give a file with --journal")
    return [(p, connect(p, manifests, runtime)) for p in policies]


async def _read_stored(
    pass_id: str, manifests: Manifests, runtime: Runtime
) -> AsyncIterator[Record]:
    """Yields the records of a pass from the first policy whose stored journal has it."""
    for policy, connection in _journalled(manifests, runtime):
        is_found = False
        async for record in stream_stored(policy, connection, pass_id):
            is_found = True
            yield record
        if is_found:
            return
    raise CommandError(f"no policy's journal has a pass {pass_id}; --list shows those they have")


async def _list_stored(manifests: Manifests, runtime: Runtime, output: str) -> None:
    for policy, connection in _journalled(manifests, runtime):
        passes = await stored_passes(policy, connection)
        if not passes:
            tell("note", f"{policy.name} has no journalled pass")
        for pass_id, size in passes.items():
            _show_pass(policy, pass_id, "byte", size, output)


def _show_pass(policy: Policy, pass_id: str, unit: str, amount: int, output: str) -> None:
    if output == "json":
        click.echo(
            json.dumps({"type": "pass", "policy": policy.name, "pass": pass_id, f"{unit}s": amount})
        )
    else:
        click.echo(f"{printable(pass_id)}  {policy.name}  {count_of(amount, unit)}")
