"""Purges what a command has changed, and checks the edge. Also the command `purge`."""

import asyncio
import contextlib
import json
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Sequence
from functools import partial
from typing import Any, Unpack

import click

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.edge import EdgeCheck
from objmeta.cdn.fields import sent_fields
from objmeta.cdn.purger import MOST_FOLDERS, Purger, folded, paths_of
from objmeta.cdn.queue import PurgeQueue
from objmeta.cdn.worker import PurgeWorker
from objmeta.cli.arguments import InCluster, Network
from objmeta.cli.credentials.cdn import source_for_cdn
from objmeta.cli.failure import CommandError, Exit, tell
from objmeta.cli.inputs import load, require_one_stdin
from objmeta.cli.key_lists import KeyList
from objmeta.cli.runtime import connect, run_with_runtime
from objmeta.engine.connection import Runtime
from objmeta.engine.gates import WriteEffect, WriteGate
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
    rulebook = Rulebook(policy.spec)
    connection = connect(policy, manifests, runtime)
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


class Purging(WriteGate):
    """Purges what one policy writes, with no retries. With `dry_run` it only counts the paths."""

    def __init__(self, purgers: Sequence[Purger], *, dry_run: bool, shards: int = 1) -> None:
        self._workers = [PurgeWorker(PurgeQueue(each.cdn, shards), each) for each in purgers]
        self._dry_run = dry_run
        self._has_news = {worker: asyncio.Event() for worker in self._workers}
        self._foreseen_paths: Counter[PurgeWorker] = Counter()
        self.is_waiting = False  # The work has ended, and only the CDNs are waited for.

    def __bool__(self) -> bool:
        return bool(self._workers)

    def write_ended(self, edit: Edit, effect: WriteEffect) -> None:
        fields = sent_fields(edit.changes)
        if fields and effect is WriteEffect.MAY_HAVE_CHANGED:
            self._add(edit.state.entry.key, fields)

    def foresee(self, result: Result) -> None:
        """Counts a dry run's result as if it had been written."""
        would_write = self._dry_run and result.outcome in (Outcome.DRIFTED, Outcome.SKIPPED)
        if not (would_write and sent_fields(result.changes) - result.withheld):
            return
        self._add(result.key, frozenset())
        for worker in self._workers:
            if result.key.startswith(worker.queue.cdn.folder):
                self._foreseen_paths[worker] += len(worker.purger.provider.paths_of_key(result.key))

    async def add(self, key: str) -> None:
        """Adds a key of a list, and waits whenever too many are yet to be sent."""
        self._add(key, frozenset())
        for worker in self._workers:
            if worker.queue.due_count >= _AHEAD and not worker.queue.error:
                await worker.send_due()

    def add_prefixes(self, prefixes: Sequence[str]) -> None:
        for worker in self._workers:
            worker.queue.owe(Backlog((), prefixes))

    def _add(self, key: str, fields: frozenset[str]) -> None:
        for worker in self._workers:
            worker.queue.add(key, fields, is_of_pass=True)
            self._has_news[worker].set()

    @contextlib.asynccontextmanager
    async def alongside(self, *, streams: bool = True) -> AsyncIterator[None]:
        """Purges what the enclosed work changes, however it ends. Bad settings raise before it."""
        if self._dry_run:
            yield
            return
        for worker in self._workers:
            await worker.purger.open()
        stop: StoreError | None = None
        try:
            async with task_group() as tasks:
                for worker in self._workers:
                    tasks.create_task(self._see_through(worker, streams))
                try:
                    yield
                except StoreError as error:
                    stop = error
                self.is_waiting = True
                for has_news in self._has_news.values():
                    has_news.set()
        except BaseException:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_AFTER_A_SIGNAL):
                    await asyncio.gather(
                        *(_send_rest(w, awaits_tasks=False) for w in self._workers)
                    )
            raise
        if stop:
            raise stop

    async def _see_through(self, worker: PurgeWorker, streams: bool) -> None:
        """Sends keys as they come, but for those that the queue holds back to fold them."""
        has_news = self._has_news[worker]
        while not self.is_waiting:
            await has_news.wait()
            has_news.clear()
            if streams and worker.queue.due_count and not worker.queue.error:
                await worker.send_due()
        await _send_rest(worker, awaits_tasks=True)
        await worker.check_sent()

    @property
    def status(self) -> Exit:
        queues = [worker.queue for worker in self._workers]
        if not self._dry_run and any(queue.unsent or queue.error for queue in queues):
            return Exit.ERROR
        return Exit.DIFFERS if any(_check_of(queue).stale for queue in queues) else Exit.OK

    def as_json(self) -> dict[str, Any]:
        """The members that purges add to a policy's summary."""
        if not self._workers:
            return {}
        if self._dry_run:
            return {"pathsToPurge": sum(map(self._paths_to_purge, self._workers))}
        return {"cdn": [_as_json(worker.queue) for worker in self._workers]}

    def lines(self) -> Iterator[str]:
        for worker in self._workers:
            queue = worker.queue
            if self._dry_run and (count := self._paths_to_purge(worker)):
                yield f"{queue.cdn.url}: {count_of(count, 'path')} to purge"
            elif queue.purged:
                check = _check_of(queue)
                counts = f"{check.checked:,} checked at the edge, {len(check.differences):,} stale"
                yield f"{queue.cdn.url}: {count_of(queue.purged, 'path')} purged, {counts}"

    def tell_trouble(self, policy: str) -> None:
        if self._dry_run:
            return
        for queue in (worker.queue for worker in self._workers):
            check = _check_of(queue)
            for difference in check.differences:
                tell("warning", f"{policy}: stale: {difference}")
            for cause in list(check.unreadable.values())[:1]:
                tell("note", f"{policy}: the edge could not be checked: {cause}")
            if queue.error:
                tell("error", f"{policy}: {queue.cdn.url}: the purge failed: {queue.error.in_full}")
            for entry in queue.unsent.entries():
                tell("error", f"{policy}: {queue.cdn.url}: not purged: {printable(entry)}")
            if queue.unsent:
                how = "--keys-from with these keys or the journal, or --all"
                tell("note", f"{policy}: to send them later, give objmeta purge {how}")

    def _paths_to_purge(self, worker: PurgeWorker) -> int:
        queue = worker.queue
        if not queue.can_fold:
            return self._foreseen_paths[worker]
        provider = worker.purger.provider
        return len(
            paths_of(provider, folded(provider, queue.unsent, queue.most_paths, MOST_FOLDERS))
        )


async def _send_rest(worker: PurgeWorker, *, awaits_tasks: bool) -> None:
    worker.queue.end_pass()
    if worker.queue.due_count:
        await worker.send_due(awaits_tasks=awaits_tasks)


def _check_of(queue: PurgeQueue) -> EdgeCheck:
    return queue.last_check or EdgeCheck()


def _as_json(queue: PurgeQueue) -> dict[str, Any]:
    check = _check_of(queue)
    counts = {"purged": queue.purged, "checked": check.checked, "stale": len(check.differences)}
    failure = {
        "error": queue.error and {"reason": queue.error.reason, "message": queue.error.message},
        "unpurgedKeys": sorted(queue.unsent.keys),
        "unpurgedPrefixes": queue.unsent.prefixes,
    }
    return {"url": queue.cdn.url, **counts, **{name: it for name, it in failure.items() if it}}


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
        keys = None
        status = Exit.OK
        done = set[object]()
        if keys_from is not None:
            connecting = partial(connect, manifests=manifests, runtime=runtime)
            keys = await KeyList.read(keys_from, manifests.policies, connecting, has_rows=False)
        for policy in policies:
            bucket = policy.spec.bucket.name
            purgers = purgers_of(policy, manifests, runtime)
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
