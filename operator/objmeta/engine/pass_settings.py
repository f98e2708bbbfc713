"""What one pass is asked to do, beside what its policy says."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from objmeta.engine.fixing.decision import Decision
from objmeta.engine.gates import WriteGate
from objmeta.engine.journal import Sink, new_pass_id
from objmeta.engine.listing.named_keys import NamedKeys
from objmeta.engine.outcomes import Result
from objmeta.engine.pacing import Pacer
from objmeta.engine.progress import Checkpoint
from objmeta.engine.shards import Shard
from objmeta.policy.fields import Fields
from objmeta.policy.intent import Intent
from objmeta.stores.protocol import ObjectState


@dataclass(frozen=True, kw_only=True)
class PassSettings:
    """The settings of a pass, or of the workers that take notified keys."""

    dry_run: bool = False
    pass_id: str = field(default_factory=new_pass_id)

    # These choose a part of the policy's objects.
    shard: Shard | None = None
    resume_from: Checkpoint | None = None
    until: str | None = None  # the last key to list; only for a pass without a cache
    keys: NamedKeys | None = None  # to take in place of the listing

    # These add to how each object is handled.
    pacer: Pacer | None = None  # A pass and the workers beside it share their limits through one.
    gates: Sequence[WriteGate] = ()  # They come after the gates that every policy has.
    journal_sinks: Sequence[Sink] = ()  # They get the same records as the policy's own journal.
    row_of: Callable[[ObjectState], Fields] | None = None  # gives an object's row in a table

    # These hear of each read, and of each object that was not in sync.
    on_read: Callable[[ObjectState], None] | None = None
    on_result: Callable[[Result], None] | None = None
    on_decided: Callable[[ObjectState, Intent, Decision, Result], None] | None = None

    @property
    def is_part_of_a_pass(self) -> bool:
        """Whether other shards, or an earlier process, see to the rest of the objects."""
        return bool(self.shard or self.until or (self.resume_from and self.resume_from.key))
