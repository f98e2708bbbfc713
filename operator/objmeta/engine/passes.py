"""One pass of one policy: streams the listing through a bounded number of objects under way."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

from objmeta.engine import decisions, listing, outcomes
from objmeta.engine.allowance import Allowance
from objmeta.engine.brake import Brake
from objmeta.engine.claims import Claim
from objmeta.engine.connection import Connection, CredentialSource, Runtime
from objmeta.engine.decisions import Subject
from objmeta.engine.fixer import Decision, Fixer
from objmeta.engine.journal import Journal, Sink, bucket_sink, new_pass_id
from objmeta.engine.memory import OUTCOME_OF, Memory, knowledge_of
from objmeta.engine.named_keys import NamedKeys
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.pacing import Gate, Observer, Pacer
from objmeta.engine.progress import Checkpoint, Progress, Stretch
from objmeta.engine.ranges.cutter import Cutter
from objmeta.engine.ranges.lanes import Pages
from objmeta.engine.ranges.lister import Lister
from objmeta.engine.rehearsal.leftovers import clear_if_abandoned
from objmeta.engine.shards import Shard
from objmeta.engine.standing import Evidence, evidence_of
from objmeta.engine.tasks import task_group
from objmeta.engine.verified import Known
from objmeta.engine.writer import Writer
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
from objmeta.stores.protocol import Entry, ObjectState

DEFERRED = outcomes.DEFERRED
_STRETCH = 100
_PAGES_AHEAD = 1


@dataclass(frozen=True)
class PassOptions:
    dry_run: bool = False
    shard: Shard | None = None
    memory: Memory | None = None  # with one, objects that it knows are counted without a read
    resume_from: Checkpoint | None = None
    pass_id: str = field(default_factory=new_pass_id)
    journal_sinks: Sequence[Sink] = ()  # beside the policy's own journal
    on_result: Callable[[Result], None] | None = None  # for each object that was not in sync
    on_request: Observer | None = None
    on_read: Callable[[ObjectState], None] | None = None
    until: str | None = None  # the last key to list, for a pass without a memory
    keys: NamedKeys | None = None  # in place of the listing
    # For passes of one policy that run side by side.
    pacer: Pacer | None = None
    allowance: Allowance | None = None
    brake: Brake | None = None
    # Of the last pass. They stand for those of their objects that are known, and so not read.
    findings: Sequence[Result] = ()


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
        self._memory = memory = options.memory or Memory()
        # A listing's entry changes with its object; an entry that the policy names does not.
        self._verified = memory.verified if self._lists and options.memory else None
        self._pacer = pacer = options.pacer or Pacer(
            spec.limits, runtime.budget, options.on_request
        )
        self._connection = Connection(spec.bucket, credentials, runtime, pacer)
        self._lister = Lister(
            self._connection,
            claim.rulebook,
            memory.boundaries,
            runtime.budget,
            pacer,
            options.until,
        )
        self._under_way = Gate(pacer.concurrency)
        self._progress = Progress(options.resume_from or Checkpoint())
        self._census = Census(claim.rulebook)
        self._findings = {finding.key: finding for finding in options.findings}
        self._denied = 0
        max_changes = None if options.dry_run else spec.limits.max_changes
        self._fixer = Fixer(
            self._connection,
            Writer(self._connection, spec.provider, self._journal(), memory.refused, options.brake)
            if spec.mode == "Enforce"
            else None,
            dry_run=options.dry_run,
            allowance=options.allowance
            or Allowance(max_changes, self._progress.checkpoint.changes_made),
            missing_fails=bool(spec.named_objects),
            memory=memory,
            rehearses=spec.rehearse,
            before_write=partial(runtime.claims.announce_write, claim),
            is_beside_job=lambda: claim.delegated,
        )
        self._clears_leftovers = spec.mode == "Enforce" and not options.dry_run
        self._gone: Entry | None = None  # one that was listed, and then not found
        self._has_found_any = False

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
        """Raises BucketError if the pass cannot go on; `tally` then has what was done."""
        await self._stream(self._dispatch)
        tally = self.tally()
        settled = tally.counts[Outcome.IN_SYNC] + tally.counts[Outcome.CORRECTED]
        if not self._options.keys:  # A few chosen objects say little of the credentials.
            self._claim.note(Evidence.TRUSTED if self._denied <= settled else Evidence.REFUSED)
        return tally

    async def survey(self, shards: int = 1) -> list[str]:
        """Lists, and remembers every selected object unread: for a pass that shards will do.

        Returns the keys that divide them into a range for each, if any do.
        """
        cutter = Cutter()

        async def remember(entries: list[Entry], _: asyncio.TaskGroup) -> None:
            assert self._verified is not None
            for entry, context in self._selected(entries):
                self._verified.add(entry, context=context)
                cutter.add(entry.key)

        await self._stream(remember)
        self._claim.note(Evidence.TRUSTED)
        return cutter.cuts(shards) if self._memory.boundaries.is_in_order else []

    async def check_access(self) -> None:
        """With one request. Raises BucketError as a pass would."""
        async with self._attempt():
            if not self._named_objects:
                prefix = next(iter(self._claim.rulebook.prefixes()), self._spec.prefix)
                await listing.glance(self._connection, prefix)
            else:
                with contextlib.suppress(NotFoundError, UnsafeChangeError):
                    await self._connection.call(lambda store: store.read(self._named_objects[0]))
            self._claim.note(Evidence.READ)

    async def recover(self) -> None:
        """Lists once, to learn what of a restored ledger still holds."""
        verified = self._verified
        if verified is None or not verified.awaits_listing:
            return

        def offer(page: list[Entry]) -> None:
            for entry, context in self._selected(page):
                verified.offer(entry, context)

        async with self._attempt():
            verified.withdraw_offers()
            with contextlib.suppress(CredentialsError):  # The pass will get that far, and tell.
                await self._lister.in_any_order(verified.last_key, offer)
            verified.confirm()

    def _selected(self, entries: list[Entry]) -> Iterator[tuple[Entry, str]]:
        for entry in entries:
            if self._claim.rulebook.matching(entry.key, entry.size):
                yield entry, self._runtime.claims.context(self._claim, entry.key, entry.size)

    @asynccontextmanager
    async def _attempt(self) -> AsyncIterator[None]:
        claim = self._claim
        try:
            with self._runtime.budget.joined():
                location = await self._connection.call(lambda store: store.locate())
                if claim.location not in (None, location):
                    self._memory.verified.clear()  # Another Secret may lead to another account.
                claim.location = location
                yield
        except StoreError as error:
            claim.note(evidence_of(error))
            if isinstance(error, BucketError):
                raise
            raise BucketError(error.reason, error.message) from None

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
                while isinstance(page := await ahead.get(), list) and not self._must_stop:
                    await consume(page, tasks)
                fetching.cancel()
            if stop := self._fixer.stop or (page if isinstance(page, StoreError) else None):
                raise stop
            is_all_missing = self._lists and not self._has_found_any
            if self._gone and is_all_missing and self._spec.provider.addressed_by:
                await self._lister.check_addressing(self._gone.key)
        if self._verified is not None:
            await self._verified.end_pass()

    @property
    def _must_stop(self) -> bool:
        return self._fixer.stop is not None

    async def _pages(self) -> Pages:
        if keys := self._options.keys:
            async for page in keys.pages(self._claim.rulebook):
                yield page
        elif self._named_objects:
            yield self._named_objects
        else:
            async with aclosing(self._lister.in_order(self._progress.checkpoint.key)) as pages:
                async for page in pages:
                    self._claim.note(Evidence.READ)
                    yield page

    async def _dispatch(self, page: list[Entry], tasks: asyncio.TaskGroup) -> None:
        # Named objects are in no order, so no key of theirs can be a checkpoint: they go as one.
        size = _STRETCH if self._lists else len(page)
        shard, rulebook = self._options.shard, self._claim.rulebook
        for start in range(0, len(page), size):
            entries = page[start : start + size]
            stretch = self._progress.begin(entries[-1].key)
            for entry in entries:
                if shard and not shard.owns(entry.key):
                    continue
                if (intent := rulebook.intent(entry.key, entry.size)) is None:
                    if self._clears_leftovers and is_scratch(entry.key):
                        await clear_if_abandoned(self._connection, entry)
                    continue
                if self._count_if_known(entry, stretch.tally):
                    self._census.count(entry.key, entry.size, intent, stretch.tally.usage)
                    self._fixer.any_succeeded = self._has_found_any = True
                    continue
                await self._under_way.enter()
                if self._must_stop:
                    return
                stretch.holders += 1
                tasks.create_task(self._handle(entry, intent, stretch))
            self._progress.release(stretch)
            await asyncio.sleep(0)  # A stretch of known objects awaits nothing else.

    def _count_if_known(self, entry: Entry, tally: Tally) -> bool:
        if self._verified is None:
            return False
        context = self._runtime.claims.context(self._claim, entry.key, entry.size)
        known = self._verified.look_up(entry, context)
        if known is None or (known is Known.PENDING and not self._fixer.allowance.is_final):
            return False
        outcome, finding = OUTCOME_OF[known], self._findings.get(entry.key)
        if finding and finding.outcome is outcome:
            tally.add(finding)
        else:
            tally.counts[outcome] += 1
        return True

    async def _handle(self, entry: Entry, intent: Intent, stretch: Stretch) -> None:
        claims, claim = self._runtime.claims, self._claim
        if not claims.is_alone(claim):
            await claims.await_elders(claim, entry.key, entry.size, intent)
        async with claims.lock(claim, entry.key):
            subject = Subject(entry.size, intent)
            # Taken before the read, so that a change meanwhile leaves the object unknown.
            context = claims.context(claim, entry.key, entry.size)
            result = await self._fixer.fix(entry, subject.extras, partial(self._decide, subject))
        if result:
            self._note(entry, result, context)
            stretch.tally.add(result)
            self._census.count(entry.key, subject.size, subject.intent, stretch.tally.usage)
        else:
            self._gone = entry
        if keys := self._options.keys:
            keys.on_done(entry.key, result)
        # Not in a `finally`: an object that was cut short must hold the checkpoint back.
        self._progress.release(stretch)
        self._under_way.leave()

    def _decide(self, subject: Subject, state: ObjectState) -> Decision | None:
        if not self._has_found_any:
            self._has_found_any = True
            self._claim.note(Evidence.READ)
        if self._options.on_read:
            self._options.on_read(state)
        return decisions.decide(self._runtime.claims, self._claim, subject, state)

    def _note(self, entry: Entry, result: Result, context: str) -> None:
        if self._verified is not None and (known := knowledge_of(result)) is not None:
            self._verified.add(entry, known, context)
        elif result.outcome is not Outcome.IN_SYNC:
            self._memory.verified.forget_key(entry.key)
        if result.outcome is Outcome.IN_SYNC:
            return
        if result.outcome is Outcome.CORRECTED:
            self._claim.note(Evidence.TRUSTED)
        self._denied += result.reason == "AccessDenied"
        if self._options.on_result:
            self._options.on_result(result)

    def _journal(self) -> Journal | None:
        policy, pass_id = self._claim.policy, self._options.pass_id
        sinks = list(self._options.journal_sinks)
        if policy.spec.journal:
            sinks.append(bucket_sink(policy, pass_id, self._connection))
        return Journal(self._claim, pass_id, sinks) if sinks else None
