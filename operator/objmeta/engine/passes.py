"""One pass of one policy: streams the listing through a bounded number of objects under way."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager

from objmeta.engine import listing, outcomes
from objmeta.engine.claims import Claim
from objmeta.engine.claims.claim_state import AccessResult, access_result_of, access_result_of_pass
from objmeta.engine.connection import CredentialSource, Runtime
from objmeta.engine.listing.lister import Lister
from objmeta.engine.listing.ranges import Pages
from objmeta.engine.memory.cache import OUTCOME_OF, ListingEnded, ObjectCache, Relisted, Surveyed
from objmeta.engine.outcomes import Tally
from objmeta.engine.progress import Checkpoint, PassProgress, Stretch
from objmeta.engine.shards import Cutter
from objmeta.engine.syncer import PassOptions, Subject, Syncer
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

__all__ = ["DEFERRED", "Pass", "PassOptions"]

DEFERRED = outcomes.DEFERRED
_STRETCH = 100
_PAGES_AHEAD = 1

_Item = tuple[Entry, Intent, str, Stretch]  # the third is its context among other policies


class Pass:
    def __init__(
        self, claim: Claim, credentials: CredentialSource, runtime: Runtime, options: PassOptions
    ) -> None:
        self._claim = claim
        self._runtime = runtime
        self._options = options
        self._spec = spec = claim.policy.spec
        named = (Entry(name.key, version_id=name.version_id) for name in spec.named_objects)
        self._named_objects = list(dict.fromkeys(named))
        self._lists = not (self._named_objects or options.keys)
        self._syncer = syncer = Syncer(claim, credentials, runtime, options)
        self._fixer, self._connection = syncer.fixer, syncer.connection
        cache = syncer.memory.verified if options.cache is None else options.cache
        # A listing's entry changes with its object; an entry that the policy names does not.
        self._cache = cache if self._lists and options.memory else None
        self._lister = Lister(
            self._connection,
            claim.rulebook,
            syncer.memory.boundaries,
            runtime.budget,
            syncer.pacer,
            options.until,
        )
        self._under_way = syncer.pacer.gate_for_objects()
        self._selected: deque[_Item] = deque()
        self._progress = PassProgress(options.resume_from or Checkpoint())
        self._census = Census(claim.rulebook)
        self._findings = {finding.key: finding for finding in options.findings}
        self._clears_leftovers = spec.mode == "Enforce" and not options.dry_run
        self._gone: Entry | None = None  # one that was listed, and then not found

    @property
    def rehearsals(self) -> int:
        """How many kinds of edit were tried on a scratch object, or in a dry run would be."""
        return len(self._fixer.trials.rehearsed) if self._fixer.trials else 0

    def tally(self) -> Tally:
        return self._progress.tally()

    def checkpoint(self) -> Checkpoint:
        self._progress.checkpoint.changes_made = self._fixer.allowance.used
        return self._progress.checkpoint

    async def run(self) -> Tally:
        """Raises BucketError if the pass cannot go on; `tally` then has what was done.

        Cancelled, it starts nothing more, but first verifies and reports the writes under way.
        """
        await self._stream(self._dispatch)
        if not self._options.keys:  # A few chosen objects say little of the credentials.
            self._claim.note(access_result_of_pass(self.tally()))
            memory, spec = self._syncer.memory, self._spec
            may_rehearse = self._clears_leftovers and spec.rehearse and spec.provider.edits_by_copy
            if may_rehearse and not memory.is_tidy:
                memory.is_tidy = await clear_unlisted(self._connection, self._claim.rulebook)
        return self.tally()

    async def survey(self, shards: int = 1) -> list[str]:
        """Lists, and remembers every selected object unread: for a pass that shards will do.

        Returns the keys that divide them into a range for each, if any do.
        """
        cutter, listed = Cutter(), ObjectCache()

        async def remember(entries: list[Entry], _: asyncio.TaskGroup) -> None:
            async for entry, (intent, context) in with_breaks(self._match, entries):
                if intent:
                    listed.add(entry, context=context)
                    cutter.add(entry.key)

        await self._stream(remember)
        await listed.end_pass()
        self._syncer.send(Surveyed(listed))
        self._claim.note(AccessResult.READ)
        return cutter.cuts(shards) if self._syncer.memory.boundaries.is_in_order else []

    async def check_access(self) -> None:
        """With one request. Raises BucketError as a pass would."""
        async with self._attempt():
            if not self._named_objects:
                prefix = next(iter(self._claim.rulebook.prefixes()), self._spec.prefix)
                await listing.glance(self._connection, prefix)
            else:
                with contextlib.suppress(NotFoundError, UnsafeChangeError):
                    await self._connection.call(lambda store: store.read(self._named_objects[0]))
            self._claim.note(AccessResult.READ)

    async def recover(self) -> None:
        """Lists once, to learn what of a restored snapshot still holds."""
        if self._cache is None or not self._cache.awaits_listing:
            return
        listed = self._cache.blank()

        async def offer(page: list[Entry]) -> None:
            async for entry, (intent, context) in with_breaks(self._match, page):
                if intent:
                    listed.offer(entry, context)

        async with self._attempt():
            with contextlib.suppress(CredentialsError):  # The pass will get that far, and tell.
                await self._lister.in_any_order(listed.last_key, offer)
            self._syncer.send(Relisted(listed))

    def _match(self, entry: Entry) -> tuple[Intent | None, str]:
        shard, claim = self._options.shard, self._claim
        if shard and not shard.owns(entry.key):
            return None, ""
        intent = claim.rulebook.intent(entry.key, entry.size)
        return intent, self._runtime.claims.context(claim, entry.key, entry.size) if intent else ""

    @asynccontextmanager
    async def _attempt(self) -> AsyncIterator[None]:
        try:
            with self._runtime.budget.joined(self._syncer.pacer):
                await self._syncer.locate()
                yield
        except StoreError as error:
            self._claim.note(access_result_of(error))
            if isinstance(error, BucketError):
                raise
            raise error.recast(BucketError) from None

    async def _stream(
        self, consume: Callable[[list[Entry], asyncio.TaskGroup], Awaitable[None]]
    ) -> None:
        ahead: asyncio.Queue[list[Entry] | StoreError | None] = asyncio.Queue(_PAGES_AHEAD)

        async def fetch() -> None:
            try:
                async with aclosing(self._pages()) as pages:
                    async for page in pages:
                        await ahead.put(page)
            except StoreError as error:  # What was listed before is still seen through.
                await ahead.put(error)
            await ahead.put(None)

        async with self._attempt():
            async with task_group() as tasks:
                fetching = tasks.create_task(fetch())
                while isinstance(page := await ahead.get(), list) and not self._fixer.stop:
                    await consume(page, tasks)
                fetching.cancel()
            if stop := self._fixer.stop or (page if isinstance(page, StoreError) else None):
                raise stop
            is_all_missing = self._lists and not self._syncer.has_found_any
            if self._gone and is_all_missing and self._spec.provider.addressed_by:
                await self._lister.check_addressing(self._gone.key)
        if self._cache is not None:
            self._syncer.send(ListingEnded())

    async def _pages(self) -> Pages:
        if keys := self._options.keys:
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
        # Named objects are in no order, so no key of theirs can be a checkpoint: they go as one.
        size = _STRETCH if self._lists else len(page)
        for start in range(0, len(page), size):
            entries = page[start : start + size]
            stretch = self._progress.begin(entries[-1].key)
            async for entry, (intent, context) in with_breaks(self._match, entries):
                if intent:
                    stretch.holders += 1
                    self._selected.append((entry, intent, context, stretch))
                elif self._clears_leftovers and is_scratch(entry.key):
                    await self._under_way.enter()
                    tasks.create_task(self._clear(entry))
            self._progress.release(stretch)
            await asyncio.sleep(0)
        while self._selected:  # For the whole page, since workers end when none is left.
            await self._under_way.enter()
            if self._fixer.stop:
                return
            if item := self._next_to_read():
                tasks.create_task(self._work(item))
            else:
                self._under_way.leave()

    async def _clear(self, scratch: Entry) -> None:
        await clear_if_abandoned(self._connection, scratch)
        self._under_way.leave()

    def _next_to_read(self) -> _Item | None:
        """Decided only now, since it depends on what is left of maxChanges."""
        while self._selected:
            entry, intent, context, stretch = item = self._selected.popleft()
            if not self._count_if_known(entry, context, stretch.tally):
                return item
            self._census.count(entry.key, entry.size, intent, stretch.tally.usage)
            self._fixer.any_succeeded = self._syncer.has_found_any = True
            self._progress.release(stretch)
        return None

    def _count_if_known(self, entry: Entry, context: str, tally: Tally) -> bool:
        if self._cache is None:
            return False
        known = self._cache.ask(entry, context, may_change=not self._fixer.allowance.is_final)
        if known is None:
            return False
        outcome, finding = OUTCOME_OF[known], self._findings.get(entry.key)
        if finding and finding.outcome is outcome:
            tally.add(finding)
        else:
            tally.counts[outcome] += 1
        return True

    async def _work(self, item: _Item | None) -> None:
        """One object after another, as a task for each would cost a tenth of the pass."""
        task, gate = asyncio.current_task(), self._under_way
        assert task
        while item:
            entry, intent, _, stretch = item
            subject = Subject(entry.size, intent)
            if result := await self._syncer.sync(entry, subject):
                stretch.tally.add(result)
                self._census.count(entry.key, subject.size, subject.intent, stretch.tally.usage)
            else:
                self._gone = entry
            if keys := self._options.keys:
                keys.on_done(entry.key, result)
            # Not in a `finally`: an object that was cut short must hold the checkpoint back.
            self._progress.release(stretch)
            is_over = gate.is_overfull or task.cancelling() or self._fixer.stop
            item = None if is_over else self._next_to_read()
        gate.leave()
