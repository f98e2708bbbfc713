"""Purges what a command has changed, and checks the edge. Also the command `purge`."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Iterator, Sequence
from functools import partial
from typing import Any, Unpack

import click

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.edge import Edge, EdgeCheck
from objmeta.cdn.fields import sent_fields
from objmeta.cdn.purger import MOST_FOLDERS, PurgeProgress, Purger, folded, paths_of
from objmeta.cli.arguments import InCluster, Network
from objmeta.cli.credentials.cdn import source_for_cdn
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.inputs import load, require_one_stdin
from objmeta.cli.key_lists import KeyList
from objmeta.cli.runtime import connect, run_with_runtime
from objmeta.engine.connection import Runtime
from objmeta.engine.outcomes import Outcome, Result
from objmeta.engine.tasks import task_group
from objmeta.policy.manifests import Manifests
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.text import count_of, printable
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import Edit

_AFTER_A_SIGNAL = 8.0  # seconds
_AHEAD = 1000  # keys that wait before a list is read any further


def purgers_of(policy: Policy, manifests: Manifests, runtime: Runtime) -> list[Purger]:
    if not policy.spec.cdn:
        return []
    rulebook, connection = Rulebook(policy.spec), connect(policy, manifests, runtime)
    return [
        Purger(
            cdn,
            source_for_cdn(cdn, policy, manifests, runtime.transport),
            rulebook,
            lambda: connection,
            runtime,
        )
        for cdn in policy.spec.cdn
    ]


class _Run:
    """At one CDN."""

    def __init__(self, purger: Purger, shards: int) -> None:
        self.purger, self.url = purger, purger.cdn.url
        self.due, self.samples, self.verdict = Backlog(), Backlog(), EdgeCheck()
        self.purged = self.foreseen = 0
        self.error: StoreError | None = None
        self.has_news = asyncio.Event()
        self.most_paths = max(1, purger.cdn.most_paths // shards)

    def add(self, key: str, fields: frozenset[str]) -> None:
        if key.startswith(self.purger.cdn.folder):
            self.due.add(key, fields)
            self.has_news.set()

    async def purge(self, *, awaits_tasks: bool = True) -> None:
        receipt, self.due = PurgeProgress(self.due), Backlog()
        try:
            await self.purger.purge(receipt, self.most_paths, awaits_tasks=awaits_tasks)
        finally:
            self.due, self.samples = self.due | receipt.left, self.samples | receipt.samples
            self.purged, self.error = self.purged + receipt.purged, receipt.error

    def paths_to_purge(self) -> int:
        if not self.purger.can_fold:
            return self.foreseen
        provider = self.purger.provider
        return len(paths_of(provider, folded(provider, self.due, self.most_paths, MOST_FOLDERS)))


class Purging:
    """It watches the writes of one policy, or with `dry_run` its results."""

    def __init__(self, purgers: Sequence[Purger], *, dry_run: bool, shards: int = 1) -> None:
        self._runs = [_Run(purger, shards) for purger in purgers]
        self._dry_run = dry_run
        self.is_waiting = False  # for the CDNs alone, as the work has ended

    def __bool__(self) -> bool:
        return bool(self._runs)

    async def before(self, edit: Edit) -> bool:
        return False

    def after(self, edit: Edit, *, may_have_changed: bool) -> None:
        fields = sent_fields(edit.changes)
        for run in self._runs if fields and may_have_changed else ():
            run.add(edit.state.entry.key, fields)

    def foresee(self, result: Result) -> None:
        is_due = result.outcome in (Outcome.DRIFTED, Outcome.SKIPPED) and self._dry_run
        for run in self._runs if is_due and sent_fields(result.changes) - result.withheld else ():
            run.add(result.key, frozenset())
            if result.key.startswith(run.purger.cdn.folder):
                run.foreseen += len(run.purger.provider.paths_of_key(result.key))

    async def add(self, key: str) -> None:
        for run in self._runs:
            run.add(key, frozenset())
            if len(run.due) >= _AHEAD and not (run.purger.can_fold or run.error):
                await run.purge()

    def add_prefixes(self, prefixes: Sequence[str]) -> None:
        for run in self._runs:
            run.due |= Backlog((), prefixes).under(run.purger.cdn.folder)

    @contextlib.asynccontextmanager
    async def alongside(self, *, streams: bool = True) -> AsyncIterator[None]:
        """However the work ends, what it has changed is purged. Bad settings raise before it."""
        if self._dry_run:
            yield
            return
        for run in self._runs:
            await run.purger.open()
        stop: StoreError | None = None
        try:
            async with task_group() as tasks:
                for run in self._runs:
                    tasks.create_task(self._see_through(run, streams))
                try:
                    yield
                except StoreError as error:
                    stop = error
                self.is_waiting = True
                for run in self._runs:
                    run.has_news.set()
        except BaseException:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_AFTER_A_SIGNAL):
                    await asyncio.gather(
                        *(r.purge(awaits_tasks=False) for r in self._runs if r.due)
                    )
            raise
        if stop:
            raise stop

    async def _see_through(self, run: _Run, streams: bool) -> None:
        """Keys that may yet be folded wait for the end."""
        while not self.is_waiting:
            await run.has_news.wait()
            run.has_news.clear()
            if streams and run.due and not (run.purger.can_fold or run.error):
                await run.purge()
        if run.due:
            await run.purge()
        samples = run.samples.chosen_samples()
        purged = {key: fields for key, fields in samples.items() if not run.due.covers(key)}
        run.verdict = await Edge(run.purger).check(purged)

    @property
    def status(self) -> Exit:
        if not self._dry_run and any(run.due or run.error for run in self._runs):
            return Exit.ERROR
        return Exit.DIFFERS if any(run.verdict.stale for run in self._runs) else Exit.OK

    def as_json(self) -> dict[str, Any]:
        """The members of a summary."""
        if not self._runs:
            return {}
        if self._dry_run:
            return {"pathsToPurge": sum(run.paths_to_purge() for run in self._runs)}
        entries = []
        for run in self._runs:
            stale, error = len(run.verdict.differences), run.error
            counts = {"purged": run.purged, "checked": run.verdict.checked, "stale": stale}
            failure = {
                "error": error and {"reason": error.reason, "message": error.message},
                "unpurgedKeys": sorted(run.due.keys),
                "unpurgedPrefixes": run.due.prefixes,
            }
            entries.append({"url": run.url, **counts, **{n: v for n, v in failure.items() if v}})
        return {"cdn": entries}

    def lines(self) -> Iterator[str]:
        for run in self._runs:
            if self._dry_run and (count := run.paths_to_purge()):
                yield f"{run.url}: {count_of(count, 'path')} to purge"
            elif run.purged:
                checked, stale = run.verdict.checked, len(run.verdict.differences)
                counts = f"{checked:,} checked at the edge, {stale:,} stale"
                yield f"{run.url}: {count_of(run.purged, 'path')} purged, {counts}"

    def tell_trouble(self, policy: str) -> None:
        for run in () if self._dry_run else self._runs:
            for difference in run.verdict.differences:
                tell("warning", f"{policy}: stale: {difference}")
            for cause in list(run.verdict.unreadable.values())[:1]:
                tell("note", f"{policy}: the edge could not be checked: {cause}")
            if run.error:
                tell("error", f"{policy}: {run.url}: the purge failed: {run.error.in_full}")
            for entry in run.due.entries():
                tell("error", f"{policy}: {run.url}: not purged: {printable(entry)}")
            if run.due:
                how = "--keys-from with these keys or the journal, or --all"
                tell("note", f"{policy}: to send them later, give objmeta purge {how}")


def run_purge(
    *,
    files: Sequence[str],
    keys_from: str | None,
    everything: bool,
    output: str,
    in_cluster: InCluster | None = None,
    **network: Unpack[Network],
) -> Exit:
    if (keys_from is not None) == everything:
        raise click.UsageError("give either --keys-from FILE or --all")
    require_one_stdin(files, keys_from)
    manifests = load(files, in_cluster=in_cluster)
    if not (policies := [policy for policy in manifests.policies if policy.spec.cdn]):
        raise CommandError("no policy has spec.cdn; add it, to say where to purge")

    async def purge_all(runtime: Runtime) -> Exit:
        keys, status, done = None, Exit.OK, set[object]()
        if keys_from is not None:
            connecting = partial(connect, manifests=manifests, runtime=runtime)
            keys = await KeyList.read(keys_from, manifests.policies, connecting, has_rows=False)
        for policy in policies:
            bucket, purgers = policy.spec.bucket.name, purgers_of(policy, manifests, runtime)
            if keys:  # Policies that share a CDN would purge the same.
                purgers = [purger for purger in purgers if (bucket, purger.cdn) not in done]
                done.update((bucket, purger.cdn) for purger in purgers)
            purging = Purging(purgers, dry_run=False)
            try:
                async with purging.alongside(streams=False):
                    for key in keys.keys_in(bucket) if keys else ():
                        await purging.add(key)
                    purging.add_prefixes([] if keys else Rulebook(policy.spec).prefixes())
            except StoreError as error:
                raise CommandError(f"{policy.name}: {error.in_full}") from None
            finally:
                purging.tell_trouble(policy.name)
            if purgers:
                _report(policy, purging, output)
            status = max(status, purging.status)
        return status

    return run_with_runtime(purge_all, **network)


def _report(policy: Policy, purging: Purging, output: str) -> None:
    if output == "json":
        click.echo(json.dumps({"type": "summary", "policy": policy.name, **purging.as_json()}))
        return
    lines = list(purging.lines())
    if not lines and purging.status is Exit.OK:
        lines = ["nothing was purged, as no key lies under keyPrefix"]
    for line in lines:
        click.secho(f"{policy.name}: {line}", bold=True)
