"""Purges a backlog at one CDN, within the CDN's limits, and reports what is left."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.providers import provider_of
from objmeta.cdn.providers.protocol import CdnProvider, Path, Quota
from objmeta.engine import listing
from objmeta.engine.connection import LONGEST_RETRY_AFTER, Connection, CredentialSource, Runtime
from objmeta.engine.tasks import task_group
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.scratch import is_scratch
from objmeta.policy.spec.cdn import Cdn
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import (
    BucketError,
    CredentialsError,
    StoreError,
    ThrottledError,
    TransientError,
)
from objmeta.stores.http.endpoints import EndpointRefusedError

T = TypeVar("T")

# The most folders in one purge. CloudFront takes one a second, and Huawei about 100 a day.
MOST_FOLDERS = 8
_ATTEMPTS = 5
_LONGEST_TASK = 900.0
_LONGEST_POLL = 10.0
_SAMPLED_PREFIXES = 3


@dataclass
class PurgeProgress:
    """The progress of one purge.

    It is updated in place, so it stays right if the task is cancelled.
    """

    left: Backlog
    purged: int = 0  # the number of paths, of which one key can have several
    error: StoreError | None = None
    # These are samples of the keys that were purged, for the check at the edge.
    samples: Backlog = field(default_factory=Backlog)


def folded(
    provider: CdnProvider, backlog: Backlog, most_paths: float, most_folders: int
) -> Backlog:
    """Replaces keys by their folders, as far as needed to stay within both limits."""

    def fits(candidate: Backlog) -> bool:
        if len(candidate) > most_paths:
            return False
        paths = paths_of(provider, candidate)
        return len(paths) <= most_paths and sum(path.is_folder for path in paths) <= most_folders

    return backlog.in_folders(fits)


def paths_of(provider: CdnProvider, backlog: Backlog) -> dict[Path, list[str]]:
    """Returns the paths to purge, each with the keys and prefixes that need it."""
    paths: dict[Path, list[str]] = {}
    for entries, find in (
        (sorted(backlog.keys), provider.paths_of_key),
        (backlog.prefixes, provider.paths_of_folder),
    ):
        for entry in entries:
            for path in find(entry):
                paths.setdefault(path, []).append(entry)
    return paths


class Purger:
    """Sends purges to one CDN, with the folding, batching, pacing and retries that it needs."""

    def __init__(
        self,
        cdn: Cdn,
        credentials: CredentialSource,
        rulebook: Rulebook,
        connect: Callable[[], Connection],
        runtime: Runtime,
    ) -> None:
        self.cdn = cdn
        self.provider = provider_of(cdn)
        self.can_fold = self.provider.can_fold
        self.rulebook = rulebook
        self.connect = connect
        self.runtime = runtime
        # Requests to the edge use these credentials, which hold nothing but the CA.
        self.trust = Credentials({}, "")
        self._credentials = credentials
        self._ready_at = 0.0

    async def open(self) -> None:
        """Checks the CDN's addresses and loads its credentials, without a request to the CDN.

        Raises StoreError for an address or credentials that cannot work.
        """
        for name, origin in (("url", self.provider.site.origin), ("API", self.provider.origin)):
            try:
                self.runtime.transport.rules.check_origin(origin)
            except EndpointRefusedError as error:
                raise EndpointRefusedError(f"the CDN's {name} is refused: {error}") from None
        credentials = await self._credentials()
        self.provider.open(credentials, self.runtime.transport)
        self.trust = credentials.only()

    async def purge(
        self, receipt: PurgeProgress, most_paths: float, *, awaits_tasks: bool = True
    ) -> None:
        """Purges `receipt.left`, and records the progress and any error in `receipt`.

        Without `awaits_tasks`, a CDN that can fold is taken to be done once it has accepted a call.
        """
        backlog = receipt.left = receipt.left.under(self.cdn.folder)
        receipt.samples = Backlog(samples=backlog.samples)
        try:
            await self.open()
            if self.can_fold:
                receipt.left = await self._folded(backlog, most_paths)
                await self._purge_entries(receipt, awaits_tasks)
            else:
                await self._purge_each_key(receipt)
        except StoreError as error:
            receipt.error = error
        if not (receipt.error or backlog.samples):
            await self.find_samples(backlog, receipt.samples)

    async def purge_alone(self, key: str) -> None:
        """Purges one path of the key, and polls the CDN's task once. Raises StoreError."""
        await self.open()
        if task := await self._send(self.provider.paths_of_key(key)[:1]):
            await self._retried(partial(self.provider.is_done, task))

    async def _folded(self, backlog: Backlog, most_paths: float) -> Backlog:
        """Folds the backlog to fit `most_paths` and the CDN's quota.

        A purge takes at most half of what is left of a quota, as others need it too.
        """
        quota = Quota()
        if backlog:
            # Reading the quota needs a permission of its own, which the credentials may lack.
            with contextlib.suppress(StoreError):
                quota = await self.provider.quota()
        most_folders = MOST_FOLDERS
        if quota.folders is not None:
            most_folders = max(1, min(most_folders, quota.folders // 2))
        if quota.files is not None and quota.files <= 0:
            backlog = Backlog((), [*backlog.keys, *backlog.prefixes], backlog.samples)
        elif quota.files is not None:
            most_paths = min(most_paths, max(quota.files // 2, 1))
        return folded(self.provider, backlog, most_paths, most_folders)

    async def _purge_entries(self, receipt: PurgeProgress, awaits_tasks: bool) -> None:
        """Purges the paths of `receipt.left`, where an entry stays until all its paths are done."""
        backlog = receipt.left
        open_paths = paths_of(self.provider, backlog)
        tasks = {}
        batches = self._batches(list(open_paths))

        def close(batch: Sequence[Path]) -> None:
            receipt.purged += len(batch)
            for path in batch:
                del open_paths[path]

        async def send() -> None:
            for batch in batches:
                try:
                    if (task := await self._send(batch)) and awaits_tasks:
                        tasks[task] = batch
                    else:
                        close(batch)
                except (BucketError, TransientError):
                    raise
                except StoreError as error:  # One odd URL must not hold up the others.
                    receipt.error = error

        try:
            try:
                async with task_group() as senders:
                    for _ in range(min(self.provider.limits.calls_at_once, len(open_paths))):
                        senders.create_task(send())
            except StoreError as error:
                receipt.error = error
            for task, batch in tasks.items():
                await self._await_task(task)
                close(batch)
        finally:
            owed = {entry for entries in open_paths.values() for entry in entries}
            prefixes = owed.intersection(backlog.prefixes)
            receipt.left = Backlog(owed - prefixes, prefixes, backlog.samples if owed else {})

    async def _purge_each_key(self, receipt: PurgeProgress) -> None:
        """Purges key by key, for a CDN that cannot purge folders.

        The bucket is listed to learn which keys a prefix stands for.
        """
        whole = receipt.left
        missed = Backlog(whole.keys)
        prefixes = list(whole.prefixes)

        async def attempt(keys: Backlog) -> Backlog:
            part = PurgeProgress(keys)
            if not isinstance(receipt.error, BucketError | TransientError):
                await self._purge_entries(part, awaits_tasks=True)
                receipt.purged += part.purged
                receipt.error = part.error or receipt.error
            return part.left

        try:
            missed = await attempt(missed)
            while prefixes and not isinstance(receipt.error, BucketError | TransientError):
                before = receipt.purged
                async for keys in self._keys_under(prefixes[0]):
                    missed |= await attempt(Backlog(keys))
                    if receipt.error and receipt.purged == before:
                        # Nothing under this prefix could be purged. Had some of it been, the rest
                        # would still be listed, so that the next try goes on from there.
                        return
                del prefixes[0]
        finally:
            left = missed | Backlog((), prefixes)
            receipt.left = left | Backlog(samples=whole.samples) if left else left

    async def _keys_under(self, prefix: str) -> AsyncIterator[list[str]]:
        """Yields the keys under a prefix, a page at a time."""
        spec = self.rulebook.spec
        try:
            async with contextlib.aclosing(listing.pages(self.connect(), [prefix])) as pages:
                async for page in pages:
                    yield [entry.key for entry in page if not is_scratch(entry.key)]
        except CredentialsError:
            # A policy that names its objects need not have the right to list, and one with a prefix
            # need not have the right to list outside it.
            if spec.named_objects:
                yield [name.key for name in spec.named_objects if name.key.startswith(prefix)]
            elif prefix != spec.prefix and spec.prefix.startswith(prefix):
                async for keys in self._keys_under(spec.prefix):
                    yield keys
            else:
                raise

    async def find_samples(self, backlog: Backlog, samples: Backlog) -> None:
        """Adds selected keys to `samples`, from the backlog's keys and its first few prefixes."""
        keys = list(backlog.keys)
        with contextlib.suppress(StoreError):
            for prefix in backlog.prefixes[:_SAMPLED_PREFIXES]:
                keys += await anext(self._keys_under(prefix), [])
        for key in filter(self.rulebook.selects, keys):
            samples.add_sample(key)

    def _batches(self, paths: Iterable[Path]) -> Iterator[Sequence[Path]]:
        """Splits the paths into batches for one call each, of either files or folders."""
        limits = self.provider.limits
        batches = []
        for is_folder, size in ((False, limits.files_a_call), (True, limits.folders_a_call)):
            alike = [path for path in paths if path.is_folder == is_folder]
            batches += [alike[start : start + size] for start in range(0, len(alike), size or 1)]
        return iter(batches)

    async def _send(self, batch: Sequence[Path]) -> str | None:
        """Sends one batch at the provider's pace. Returns the id of the CDN's task, if any."""
        limits = self.provider.limits
        seconds = limits.seconds_a_folder if batch[0].is_folder else limits.seconds_a_file
        await asyncio.sleep(self._ready_at - time.monotonic())
        try:
            return await self._retried(partial(self.provider.purge, batch, secrets.token_hex(16)))
        finally:
            self._ready_at = time.monotonic() + seconds * len(batch)

    async def _await_task(self, task: str) -> None:
        started = time.monotonic()
        while not await self._retried(partial(self.provider.is_done, task)):
            if (waited := time.monotonic() - started) > _LONGEST_TASK:
                raise StoreError("TaskPending", f"the CDN has not finished the task {task}")
            await asyncio.sleep(min(0.25 + waited / 4, _LONGEST_POLL))
            # Short-lived credentials may have expired during the wait.
            await self.open()

    async def _retried(self, call: Callable[[], Awaitable[T]]) -> T:
        for failures in range(1, _ATTEMPTS):
            try:
                return await call()
            except TransientError as error:
                steps = failures + 1
                if isinstance(error, ThrottledError):
                    if (error.retry_after or 0) > LONGEST_RETRY_AFTER:
                        raise
                    steps += 1
                # The pause is longer than for a store, as a CDN counts its calls by the second or
                # the minute.
                await asyncio.sleep(self.runtime.pause_after(error, steps))
        return await call()
