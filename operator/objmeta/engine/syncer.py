"""One policy's work on single objects, beside other policies: for a pass, or for a work queue."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from os.path import commonprefix

from objmeta.engine.allowance import SimpleChangeBudget
from objmeta.engine.claims import Claim
from objmeta.engine.claims.claim_state import AccessResult
from objmeta.engine.connection import Connection, CredentialSource, Runtime
from objmeta.engine.content import Content
from objmeta.engine.fixer import Decision, Fixer, Watcher
from objmeta.engine.journal import Journal, Sink, bucket_sink, new_pass_id
from objmeta.engine.listing.named_keys import NamedKeys
from objmeta.engine.memory import Memory
from objmeta.engine.memory.cache import BucketMoved, CacheEvent, CacheReader, ObjectRead
from objmeta.engine.memory.write_back_off import WriteBackOff
from objmeta.engine.outcomes import DEFERRED, Outcome, Result
from objmeta.engine.pacing import Observer, Pacer
from objmeta.engine.progress import Checkpoint
from objmeta.engine.shards import Shard
from objmeta.engine.writer import CircuitBreaker, Writer
from objmeta.policy.auto import media_type
from objmeta.policy.content_types import GENERIC_TYPES
from objmeta.policy.decision import Question, decide, needs_tags
from objmeta.policy.fields import CONTENT_TYPE, Fields
from objmeta.policy.intent import Intent
from objmeta.stores.protocol import NO_EXTRAS, WITH_TAGS, Entry, Extras, ObjectState, Store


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
    # For a pass and a work queue that run side by side.
    pacer: Pacer | None = None
    allowance: SimpleChangeBudget | None = None
    brake: CircuitBreaker | None = None
    # Of the last pass. They stand for those of their objects that are known, and so not read.
    findings: Sequence[Result] = ()
    # In place of the memory's cache: one that has an owner, and the way to that owner.
    cache: CacheReader | None = None
    send: Callable[[CacheEvent], None] | None = None
    # As `on_result`, with the read and the decision that led to it.
    on_decided: Callable[[ObjectState, Intent, Decision, Result], None] | None = None
    row_of: Callable[[ObjectState], Fields] | None = None  # in a table of keys
    watcher: Watcher | None = None
    back_off: WriteBackOff | None = None


@dataclass(slots=True)
class Subject:
    """An object as it was last seen: in the listing, and then in each read."""

    size: int | None
    intent: Intent
    confine: Callable[[ObjectState, Decision], None] | None = None  # has the last word
    decided: tuple[ObjectState, Intent, Decision] | None = None
    content: Content | None = None
    is_untyped: bool = False
    extras: Extras = NO_EXTRAS  # that the intent needs


class Syncer:
    def __init__(
        self, claim: Claim, credentials: CredentialSource, runtime: Runtime, options: PassOptions
    ) -> None:
        self._claim, self._claims, self._options = claim, runtime.claims, options
        spec, start = claim.policy.spec, options.resume_from or Checkpoint()
        self.memory = memory = options.memory or Memory()
        self.send = options.send or memory.verified.handle
        self._has_cache = bool(options.memory or options.send)
        self.pacer = options.pacer or Pacer(spec.limits, runtime.budget, options.on_request)
        self.connection = connection = Connection(spec.bucket, credentials, runtime, self.pacer)
        sinks = list(options.journal_sinks)
        if spec.journal:
            sinks.append(bucket_sink(claim.policy, options.pass_id, connection))
        journal = Journal(claim, options.pass_id, sinks) if sinks else None
        writer = Writer(
            connection, spec.provider, journal, memory.refused, options.brake, memory.unjudged
        )
        max_changes = None if options.dry_run else spec.limits.max_changes
        self.fixer = Fixer(
            connection,
            writer if spec.mode == "Enforce" else None,
            dry_run=options.dry_run,
            allowance=options.allowance or SimpleChangeBudget(max_changes, start.changes_made),
            missing_fails=bool(spec.named_objects),
            memory=memory,
            # A part of a pass does not know how the others fare.
            any_succeeded=bool(options.shard or options.until or start.key),
            rehearses=spec.rehearse,
            watcher=options.watcher,
            back_off=options.back_off,
            before_write=partial(runtime.claims.before_write, claim),
            is_beside_job=lambda: claim.delegated,
            scope=commonprefix(claim.rulebook.prefixes()),  # noqa: RUF071
        )
        self.has_found_any = False

    async def locate(self) -> None:
        claim, location = self._claim, await self.connection.call(lambda store: store.locate())
        if (before := claim.location) != location:
            claim.location = location
            self._claims.review(claim)
            if before is not None:
                self.send(BucketMoved())

    async def sync(self, entry: Entry, subject: Subject) -> Result | None:
        """None if the object is gone or not selected. Raises BucketError as `Fixer.fix` does."""
        claims, claim = self._claims, self._claim
        if not (is_alone := claims.is_alone(claim)):
            await claims.await_elders(claim, entry.key, entry.size, subject.intent)
        lock = claims.lock(claim, entry.key)
        if not lock.try_to_take():
            await lock.take()
            is_alone = False
        try:
            # Taken before the read, so that a change meanwhile leaves the object unknown.
            context = "" if is_alone else claims.context(claim, entry.key, entry.size)
            subject.extras = extras = WITH_TAGS if subject.intent.names_tags else NO_EXTRAS
            read = partial(self._read, subject)
            result = await self.fixer.fix(entry, extras, partial(self._decide, subject), read)
        finally:
            lock.release()
        if result:
            result.is_untyped = subject.is_untyped
        if self._has_cache:
            self.send(ObjectRead(entry, context, result))
        if result and result.outcome is not Outcome.IN_SYNC:
            if result.outcome is Outcome.CORRECTED:
                claim.note(AccessResult.TRUSTED)
            if self._options.on_result:
                self._options.on_result(result)
            if self._options.on_decided and subject.decided:
                self._options.on_decided(*subject.decided, result)
        return result

    async def _read(
        self, subject: Subject, entry: Entry, extras: Extras, store: Store
    ) -> ObjectState:
        """With all else that these rules, or those that outrank them, look at."""
        state, claim = await store.read(entry, extras), self._claim
        if not self.has_found_any:
            # This comes first, as it can give a higher policy its fields back.
            self.has_found_any = True
            claim.note(AccessResult.READ)
        if self._options.row_of:
            state.facts = self._options.row_of(state)
        is_same = state.size == subject.size
        if is_same and not subject.intent.reads_content and self._claims.is_alone(claim):
            return state
        if ours := subject.intent if is_same else claim.rulebook.intent(entry.key, state.size):
            higher = self._claims.higher_policies(claim, entry.key, state.size, ours)
            subject.content = subject.content or Content()
            await subject.content.add_to(state, ours, [theirs for _, theirs in higher], store)
        return state

    def _decide(self, subject: Subject, state: ObjectState) -> Decision | None:
        """None if, with the size that it turns out to have, the object is not selected."""
        if self._options.on_read:
            self._options.on_read(state)
        if state.size != subject.size:
            if (resized := self._claim.rulebook.intent(state.entry.key, state.size)) is None:
                return None
            subject.size, subject.intent = state.size, resized
            subject.extras = WITH_TAGS if resized.names_tags else NO_EXTRAS
        claim, key, intent = self._claim, state.entry.key, subject.intent
        is_alone = self._claims.is_alone(claim)
        higher = [] if is_alone else self._claims.higher_policies(claim, key, state.size, intent)
        question = Question(state.seen, intent, [theirs for _, theirs in higher], time.time())
        answer = decide(*question)
        decision = Decision(answer.changes, answer.settled.names, subject.extras)
        if answer.changes or answer.objections:
            decision.follow(question, answer, lambda rival: higher[rival][0].described_to(claim))
        if higher and needs_tags(question.higher, answer):
            decision.extras |= WITH_TAGS
        if media_type(state.fields.get(CONTENT_TYPE)) in GENERIC_TYPES:
            subject.is_untyped = claim.rulebook.leaves_untyped(
                intent, answer.settled, state.size, question.fields
            )
        if not is_alone:
            self._wait_for_jobs(decision, state)
        if subject.confine:
            subject.confine(state, decision)
        subject.decided = state, intent, decision
        return decision

    def _wait_for_jobs(self, decision: Decision, state: ObjectState) -> None:
        """The pods of another policy's Job are beyond the reach of this process's locks."""
        changed = {change.field for change in decision.changes} - decision.withheld
        if not (changed and self.fixer.writer):
            return
        if self._claims.is_written_elsewhere(self._claim, state.entry.key, state.size):
            message = "another policy's Job is editing these objects; they wait until it is done"
            decision.objection = None
            decision.withhold(changed, DEFERRED, message)
