"""Brings single objects in line with one policy, beside the other policies on the bucket."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from os.path import commonprefix

from objmeta.engine.claims import Claim
from objmeta.engine.claims.claim_state import AccessResult
from objmeta.engine.connection import Connection, CredentialSource, Runtime
from objmeta.engine.content import Content
from objmeta.engine.fixing.corrector import Corrector
from objmeta.engine.fixing.decision import Decision
from objmeta.engine.fixing.failure_streak import FailureStreak
from objmeta.engine.fixing.object_fixer import ObjectFixer
from objmeta.engine.fixing.standard_gates import RivalsGate
from objmeta.engine.journal import Journal, bucket_sink
from objmeta.engine.outcomes import DEFERRED, Outcome, Result
from objmeta.engine.pacing import Pacer
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.run_state import RunState
from objmeta.engine.writer import Writer
from objmeta.policy.auto import media_type
from objmeta.policy.content_types import GENERIC_TYPES
from objmeta.policy.decision import Question, decide, needs_tags
from objmeta.policy.fields import CONTENT_TYPE
from objmeta.policy.intent import Intent
from objmeta.stores.protocol import NO_EXTRAS, WITH_TAGS, Entry, Extras, ObjectState, ObjectStore


@dataclass(slots=True)
class Subject:
    """What is known of one object while it is being synced. Each read brings it up to date."""

    size: int | None
    intent: Intent  # what the rules want of an object with this key and size
    # A saved plan narrows each decision down to what it has shown.
    confine: Callable[[ObjectState, Decision], None] | None = None
    decided: tuple[ObjectState, Intent, Decision] | None = None  # the last read, and its decision
    content: Content | None = None
    is_untyped: bool = False  # A rule says `auto`, and the object still gets no real type.


class Syncer:
    """Syncs the objects that a pass, a saved plan or the work queue hands it."""

    def __init__(
        self,
        claim: Claim,
        credentials: CredentialSource,
        runtime: Runtime,
        settings: PassSettings,
        run: RunState,
    ) -> None:
        spec = claim.policy.spec
        self._claim = claim
        self._claims = runtime.claims
        self._settings = settings
        self._run = run
        self.has_found_any = False
        self.pacer = settings.pacer or Pacer(spec.limits, runtime.budget)
        self.connection = Connection(spec.bucket, credentials, runtime, self.pacer)
        scope = commonprefix(claim.rulebook.prefixes())  # noqa: RUF071
        # A part of a pass cannot know whether objects in the other parts have succeeded.
        failures = FailureStreak(scope, any_succeeded=settings.is_part_of_a_pass)
        corrector = self._make_corrector() if spec.mode == "Enforce" else None
        self.fixer = ObjectFixer(
            self.connection, corrector, run, failures, missing_fails=bool(spec.named_objects)
        )

    def _make_corrector(self) -> Corrector:
        claim = self._claim
        spec = claim.policy.spec
        settings = self._settings
        memory = self._run.memory
        sinks = list(settings.journal_sinks)
        if spec.journal:
            sinks.append(bucket_sink(claim.policy, settings.pass_id, self.connection))
        journal = Journal(claim, settings.pass_id, sinks) if sinks else None
        writer = Writer(
            self.connection,
            spec.provider,
            journal,
            memory.refused,
            self._run.breaker,
            memory.unjudged,
        )
        return Corrector(
            self.connection,
            writer,
            self._run,
            gates=[RivalsGate(self._claims, claim), *settings.gates],
            dry_run=settings.dry_run,
            rehearses=spec.rehearse,
            has_job=lambda: claim.delegated,
        )

    async def locate(self) -> None:
        """Finds the bucket's address, by which policies know that they share it."""
        location = await self.connection.call(lambda store: store.locate())
        before = self._claim.location
        if before != location:
            self._claim.location = location
            self._claims.review(self._claim)
            if before is not None:
                self._run.note_bucket_moved()

    async def sync(self, entry: Entry, subject: Subject) -> Result | None:
        """Returns None if the object is gone or not selected. Raises BucketError to stop a pass."""
        claims = self._claims
        claim = self._claim
        if not claims.is_alone(claim):
            await claims.await_untried_rivals(claim, entry.key, entry.size, subject.intent)
        async with claims.lock(claim, entry.key):
            # The digest of the higher policies is taken before the read. If one of them changes
            # meanwhile, the cached result no longer matches it, and the object is read again.
            context = claims.context(claim, entry.key, entry.size)
            result = await self.fixer.fix(
                entry,
                _extras_for(subject.intent),
                partial(self._decide, subject),
                partial(self._read, subject),
            )
        if result:
            result.is_untyped = subject.is_untyped
        if self._run.cache is not None:
            self._run.cache.note_read(entry, context, result)
        if result and result.outcome is not Outcome.IN_SYNC:
            self._report(result, subject)
        return result

    def _report(self, result: Result, subject: Subject) -> None:
        if result.outcome is Outcome.CORRECTED:
            self._claim.note(AccessResult.TRUSTED)
        if self._settings.on_result:
            self._settings.on_result(result)
        if self._settings.on_decided and subject.decided:
            self._settings.on_decided(*subject.decided, result)

    async def _read(
        self, subject: Subject, entry: Entry, extras: Extras, store: ObjectStore
    ) -> ObjectState:
        """Reads the object, and adds its row in a table and its first bytes where they matter."""
        claim = self._claim
        state = await store.read(entry, extras)
        if not self.has_found_any:
            # This comes first, as it can give a higher policy its fields back.
            self.has_found_any = True
            claim.note(AccessResult.READ)
        if self._settings.row_of:
            state.facts = self._settings.row_of(state)
        is_same_size = state.size == subject.size
        if is_same_size and not subject.intent.reads_content and self._claims.is_alone(claim):
            return state
        ours = subject.intent if is_same_size else claim.rulebook.intent(entry.key, state.size)
        if ours:
            higher = self._claims.higher_policies(claim, entry.key, state.size, ours)
            subject.content = subject.content or Content()
            await subject.content.add_to(state, ours, [theirs for _, theirs in higher], store)
        return state

    def _decide(self, subject: Subject, state: ObjectState) -> Decision | None:
        """Returns None if no rule matches the object, with the size that it turns out to have."""
        claim = self._claim
        key = state.entry.key
        if self._settings.on_read:
            self._settings.on_read(state)
        if state.size != subject.size:
            resized = claim.rulebook.intent(key, state.size)
            if resized is None:
                return None
            subject.size = state.size
            subject.intent = resized

        intent = subject.intent
        is_alone = self._claims.is_alone(claim)
        higher = [] if is_alone else self._claims.higher_policies(claim, key, state.size, intent)
        question = Question(state.seen, intent, [theirs for _, theirs in higher], time.time())
        answer = decide(*question)
        decision = Decision(answer.changes, answer.settled.names, _extras_for(intent))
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
        if not (changed and self.fixer.corrector):
            return
        if self._claims.is_written_elsewhere(self._claim, state.entry.key, state.size):
            message = "another policy's Job is editing these objects; they wait until it is done"
            decision.objection = None
            decision.withhold(changed, DEFERRED, message)


def _extras_for(intent: Intent) -> Extras:
    return WITH_TAGS if intent.names_tags else NO_EXTRAS
