"""One pass of one policy: streams the listing through a bounded number of objects under way."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from typing import NamedTuple

from objmeta.engine import listing
from objmeta.engine.claims import Claim
from objmeta.engine.claims.claim_state import AccessResult, access_result_of, access_result_of_pass
from objmeta.engine.connection import CredentialSource, Runtime
from objmeta.engine.listing.lister import Lister
from objmeta.engine.listing.ranges import Pages
from objmeta.engine.memory.cache import OUTCOME_OF, ObjectCache
from objmeta.engine.outcomes import DEFERRED, Tally
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.progress import Checkpoint, PassProgress, Stretch
from objmeta.engine.released.pass_options import PassOptions
from objmeta.engine.run_state import RunState
from objmeta.engine.shards import Cutter
from objmeta.engine.syncer import Subject, Syncer
from objmeta.engine.tasks import task_group, with_breaks
from objmeta.engine.writer.rehearsal.twins import clear_if_abandoned, clear_unlisted
from objmeta.policy.intent import Intent
from objmeta.policy.lint.usage import Census
from objmeta.policy.scratch import is_scratch
from objmeta.stores.errors import (
    BucketError,
    CredentialsError,
    NotFoundError,
    StoreError,
    UnsafeChangeError,
)
from objmeta.stores.protocol import Entry

__all__ = ["DEFERRED", "Pass", "PassOptions"]  # The first and the last are released names.

# The checkpoint moves on by this many listed keys at a time.
_STRETCH = 100
_PAGES_AHEAD = 1

_Consumer = Callable[[list[Entry], asyncio.TaskGroup], Awaitable[None]]


class _Selected(NamedTuple):
    """A listed object that a rule matches."""

    entry: Entry
    intent: Intent
    context: str  # a digest of the higher policies that select it
    stretch: Stretch  # It holds the checkpoint back until the object is done.


class Pass:
    """Goes through a policy's objects once, and counts what became of each."""

    def __init__(
        self,
        claim: Claim,
        credentials: CredentialSource,
        runtime: Runtime,
        options: PassSettings | PassOptions,
        run: RunState | None = None,
    ) -> None:
        """Without a `run`, the pass starts with no knowledge and with all of maxChanges."""
        spec = claim.policy.spec
        if isinstance(options, PassOptions):
            run = options.as_state(spec.limits)
            options = options.as_settings(spec.limits, runtime.budget)
        self._claim = claim
        self._spec = spec
        self._runtime = runtime
        self._settings = options
        self._run = run or RunState.for_one_run(spec.limits, dry_run=options.dry_run)
        self._syncer = Syncer(claim, credentials, runtime, options, self._run)
        self._fixer = self._syncer.fixer
        self._connection = self._syncer.connection

        named = (Entry(name.key, version_id=name.version_id) for name in spec.named_objects)
        self._named_objects = list(dict.fromkeys(named))
        self._lists = not (self._named_objects or options.keys)
        # The cache goes by a listing's entries, which change with their objects. Names do not.
        self._cache = self._run.cache if self._lists else None
        self._lister = Lister(
            self._connection,
            claim.rulebook,
            self._run.memory.boundaries,
            runtime.budget,
            self._syncer.pacer,
            options.until,
        )
        self._under_way = self._syncer.pacer.gate_for_objects()
        self._selected: deque[_Selected] = deque()
        self._progress = PassProgress(options.resume_from or Checkpoint())
        self._census = Census(claim.rulebook)
        self._last_findings = {finding.key: finding for finding in self._run.last_findings()}
        self._clears_leftovers = spec.mode == "Enforce" and not options.dry_run
        self._gone: Entry | None = None  # an object that was listed, and then not found

    @property
    def rehearsals(self) -> int:
        """How many kinds of edit were tried on a scratch object, or in a dry run would be."""
        corrector = self._fixer.corrector
        return len(corrector.canaries.rehearsed) if corrector else 0

    def tally(self) -> Tally:
        """The counts so far."""
        return self._progress.tally()

    def checkpoint(self) -> Checkpoint:
        """Where another process could go on with this pass."""
        self._progress.checkpoint.changes_made = self._run.budget.used
        return self._progress.checkpoint

    async def run(self) -> Tally:
        """Raises BucketError if the pass cannot go on; `tally` then has what was done.

        Cancelled, it starts nothing more, but first verifies and reports the writes under way.
        """
        await self._stream(self._dispatch)
        if self._settings.keys:  # A few chosen objects say little of the credentials.
            return self.tally()
        self._claim.note(access_result_of_pass(self.tally()))
        spec = self._spec
        may_rehearse = self._clears_leftovers and spec.rehearse and spec.provider.edits_by_copy
        if may_rehearse and not self._run.memory.is_tidy:
            self._run.memory.is_tidy = await clear_unlisted(self._connection, self._claim.rulebook)
        return self.tally()

    async def list_for_job(self, shards: int) -> tuple[ObjectCache, list[str]]:
        """Lists the objects that a Job's pods are about to sync, and reads none.

        Returns them as a cache, and the keys that divide them into a range for each pod. There
        are no such keys if the store's order of listing is unknown.
        """
        cutter = Cutter()
        listed = ObjectCache()

        async def remember(entries: list[Entry], _: asyncio.TaskGroup) -> None:
            async for entry, (intent, context) in with_breaks(self._match, entries):
                if intent:
                    listed.add(entry, context=context)
                    cutter.add(entry.key)

        await self._stream(remember)
        listed.end_listing()
        self._claim.note(AccessResult.READ)
        return listed, cutter.cuts(shards) if self._run.memory.boundaries.is_in_order else []

    async def check_access(self) -> None:
        """Tries the credentials with one request. Raises BucketError as a pass would."""
        async with self._using_the_bucket():
            if not self._named_objects:
                prefix = next(iter(self._claim.rulebook.prefixes()), self._spec.prefix)
                await listing.glance(self._connection, prefix)
            else:
                with contextlib.suppress(NotFoundError, UnsafeChangeError):
                    await self._connection.call(lambda store: store.read(self._named_objects[0]))
            self._claim.note(AccessResult.READ)

    async def recover(self) -> None:
        """After a restart, lists once to learn what of the cache's snapshot still holds."""
        if self._cache is None or not self._cache.awaits_listing:
            return
        listed = self._cache.blank()

        async def offer(page: list[Entry]) -> None:
            async for entry, (intent, context) in with_breaks(self._match, page):
                if intent:
                    listed.offer(entry, context)

        async with self._using_the_bucket():
            # Refused credentials are left for the pass itself to report.
            with contextlib.suppress(CredentialsError):
                await self._lister.in_any_order(listed.last_key, offer)
            self._cache.confirm_with(listed)

    def _match(self, entry: Entry) -> tuple[Intent | None, str]:
        """What the rules want of a listed object, and its context among the other policies."""
        shard = self._settings.shard
        if shard and not shard.owns(entry.key):
            return None, ""
        intent = self._claim.rulebook.intent(entry.key, entry.size)
        if not intent:
            return None, ""
        return intent, self._runtime.claims.context(self._claim, entry.key, entry.size)

    @asynccontextmanager
    async def _using_the_bucket(self) -> AsyncIterator[None]:
        """Takes a share of the process's requests, and makes any store error stop the pass."""
        try:
            with self._runtime.budget.joined(self._syncer.pacer):
                await self._syncer.locate()
                yield
        except StoreError as error:
            self._claim.note(access_result_of(error))
            if isinstance(error, BucketError):
                raise
            raise error.recast(BucketError) from None

    async def _stream(self, consume: _Consumer) -> None:
        """Hands each page to `consume`, and fetches the next one meanwhile."""
        ahead: asyncio.Queue[list[Entry] | StoreError | None] = asyncio.Queue(_PAGES_AHEAD)

        async def fetch() -> None:
            try:
                async with aclosing(self._pages()) as pages:
                    async for page in pages:
                        await ahead.put(page)
            except StoreError as error:  # What was listed before is still seen through.
                await ahead.put(error)
            await ahead.put(None)

        async with self._using_the_bucket():
            async with task_group() as tasks:
                fetching = tasks.create_task(fetch())
                while isinstance(page := await ahead.get(), list) and not self._fixer.stop:
                    await consume(page, tasks)
                fetching.cancel()
            if self._fixer.stop:
                raise self._fixer.stop
            if isinstance(page, StoreError):
                raise page
            # If no listed object exists, the bucket may be addressed in the wrong style.
            is_all_missing = self._lists and not self._syncer.has_found_any
            if self._gone and is_all_missing and self._spec.provider.addressed_by:
                await self._lister.check_addressing(self._gone.key)
        if self._cache is not None:
            self._cache.end_listing()

    async def _pages(self) -> Pages:
        if keys := self._settings.keys:
            async for page in keys.pages(self._claim.rulebook):
                yield page
        elif self._named_objects:
            yield self._named_objects
        else:
            async with aclosing(self._lister.in_order(self._progress.checkpoint.key)) as pages:
                async for page in pages:
                    self._claim.note(AccessResult.READ)
                    yield page

    async def _dispatch(self, page: list[Entry], tasks: asyncio.TaskGroup) -> None:
        """Selects a page's objects, and starts workers until each object has been taken."""
        # Named objects are in no order, so no key of theirs can be a checkpoint: they go as one.
        size = _STRETCH if self._lists else len(page)
        for start in range(0, len(page), size):
            await self._select(page[start : start + size], tasks)
            await asyncio.sleep(0)
        while self._selected:
            await self._under_way.enter()
            if self._fixer.stop:
                return
            if selected := self._next_to_read():
                tasks.create_task(self._work(selected))
            else:
                self._under_way.leave()

    async def _select(self, entries: list[Entry], tasks: asyncio.TaskGroup) -> None:
        stretch = self._progress.begin(entries[-1].key)
        async for entry, (intent, context) in with_breaks(self._match, entries):
            if intent:
                stretch.holders += 1
                self._selected.append(_Selected(entry, intent, context, stretch))
            elif self._clears_leftovers and is_scratch(entry.key):
                await self._under_way.enter()
                tasks.create_task(self._clear(entry))
        self._progress.release(stretch)

    async def _clear(self, scratch: Entry) -> None:
        await clear_if_abandoned(self._connection, scratch)
        self._under_way.leave()

    def _next_to_read(self) -> _Selected | None:
        """Counts the objects that the cache knows, up to the first that has to be read.

        The cache is asked only now, since its answer depends on what is left of maxChanges.
        """
        while self._selected:
            selected = self._selected.popleft()
            entry, intent, context, stretch = selected
            if not self._count_if_known(entry, context, stretch.tally):
                return selected
            self._census.count(entry.key, entry.size, intent, stretch.tally.usage)
            self._fixer.failures.any_succeeded = True
            self._syncer.has_found_any = True
            self._progress.release(stretch)
        return None

    def _count_if_known(self, entry: Entry, context: str, tally: Tally) -> bool:
        if self._cache is None:
            return False
        known = self._cache.ask(entry, context, may_change=not self._run.budget.is_final)
        if known is None:
            return False
        outcome = OUTCOME_OF[known]
        finding = self._last_findings.get(entry.key)
        if finding and finding.outcome is outcome:
            tally.add(finding)
        else:
            tally.counts[outcome] += 1
        return True

    async def _work(self, selected: _Selected | None) -> None:
        """Syncs one object after another, which costs less than a task for each."""
        task = asyncio.current_task()
        assert task
        while selected:
            await self._sync(selected)
            is_over = self._under_way.is_overfull or task.cancelling() or self._fixer.stop
            selected = None if is_over else self._next_to_read()
        self._under_way.leave()

    async def _sync(self, selected: _Selected) -> None:
        entry, intent, _, stretch = selected
        subject = Subject(entry.size, intent)
        result = await self._syncer.sync(entry, subject)
        if result:
            stretch.tally.add(result)
            self._census.count(entry.key, subject.size, subject.intent, stretch.tally.usage)
        else:
            self._gone = entry
        if self._settings.keys:
            self._settings.keys.on_done(entry.key, result)
        # This is not in a `finally`: an object that was cut short must hold the checkpoint back.
        self._progress.release(stretch)

    async def survey(self, shards: int = 1) -> list[str]:
        """The released form of `list_for_job`, which fills the pass's own cache."""
        listed, cuts = await self.list_for_job(shards)
        if self._run.cache is not None:
            self._run.cache.replace_with(listed)
        return cuts
