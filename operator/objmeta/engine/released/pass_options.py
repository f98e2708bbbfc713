"""The released form of `PassSettings` and `RunState`, which had both in one class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from objmeta.engine.allowance import SimpleChangeBudget
from objmeta.engine.fixing.decision import Decision
from objmeta.engine.journal import Sink, new_pass_id
from objmeta.engine.listing.named_keys import NamedKeys
from objmeta.engine.memory import Memory, ObjectCache
from objmeta.engine.outcomes import Result
from objmeta.engine.pacing import Observer, Pacer, RequestShare
from objmeta.engine.pass_settings import PassSettings
from objmeta.engine.progress import Checkpoint
from objmeta.engine.released.watcher import Watcher, WatcherGate
from objmeta.engine.run_state import RunState
from objmeta.engine.shards import Shard
from objmeta.engine.writer import CircuitBreaker
from objmeta.policy.fields import Fields
from objmeta.policy.intent import Intent
from objmeta.policy.models import Limits
from objmeta.stores.protocol import ObjectState


class _StateOfOptions(RunState):
    findings: Sequence[Result] = ()

    def last_findings(self) -> Sequence[Result]:
        return self.findings


@dataclass(frozen=True)
class PassOptions:
    """With a `memory`, the objects that it knows are counted without a read."""

    dry_run: bool = False
    shard: Shard | None = None
    memory: Memory | None = None
    resume_from: Checkpoint | None = None
    pass_id: str = field(default_factory=new_pass_id)
    journal_sinks: Sequence[Sink] = ()
    on_result: Callable[[Result], None] | None = None
    on_request: Observer | None = None
    on_read: Callable[[ObjectState], None] | None = None
    until: str | None = None
    keys: NamedKeys | None = None
    pacer: Pacer | None = None
    allowance: SimpleChangeBudget | None = None
    brake: CircuitBreaker | None = None
    findings: Sequence[Result] = ()
    cache: ObjectCache | None = None
    send: Callable[..., None] | None = None  # It is not called, as a pass updates `cache` itself.
    on_decided: Callable[[ObjectState, Intent, Decision, Result], None] | None = None
    row_of: Callable[[ObjectState], Fields] | None = None
    watcher: Watcher | None = None

    def as_settings(self, limits: Limits, share: RequestShare) -> PassSettings:
        return PassSettings(
            dry_run=self.dry_run,
            pass_id=self.pass_id,
            shard=self.shard,
            resume_from=self.resume_from,
            until=self.until,
            keys=self.keys,
            pacer=self.pacer or Pacer(limits, share, self.on_request),
            gates=[WatcherGate(self.watcher)] if self.watcher else (),
            journal_sinks=self.journal_sinks,
            row_of=self.row_of,
            on_read=self.on_read,
            on_result=self.on_result,
            on_decided=self.on_decided,
        )

    def as_state(self, limits: Limits) -> RunState:
        used = self.resume_from.changes_made if self.resume_from else 0
        budget = SimpleChangeBudget(None if self.dry_run else limits.max_changes, used)
        state = _StateOfOptions(self.allowance or budget)
        state.findings = self.findings
        state.breaker = self.brake or state.breaker
        if self.memory:
            state.memory = self.memory
            state.cache = self.memory.verified if self.cache is None else self.cache
        return state
