"""What a policy's passes and workers share, in the CLI, in a Job's pod and in the operator."""

import time
from collections.abc import Sequence
from enum import Enum, auto

from objmeta.engine.allowance import SimpleChangeBudget
from objmeta.engine.memory import Memory, ObjectCache
from objmeta.engine.memory.write_back_off import WriteBackOff
from objmeta.engine.outcomes import Result
from objmeta.engine.writer import CircuitBreaker
from objmeta.policy.models import Limits


class Loss(Enum):
    """How sure it is that the store, and nothing else, has harmed an object."""

    SURE = auto()  # The write went alone, as the first of its kind.
    LIKELY = auto()  # Such writes had worked before, so another writer may be to blame.
    UNCONFIRMED = auto()  # An outage hides the object.


class RunState:
    """The state of one policy. As it stands, it suits one run of the CLI, which saves nothing.

    The operator and a Job's pod extend it, and save it in `persist`.
    """

    def __init__(self, budget: SimpleChangeBudget | None = None) -> None:
        self.budget = budget or SimpleChangeBudget()
        self.breaker = CircuitBreaker()
        self.memory = Memory()
        # Without a cache, a pass reads every object.
        self.cache: ObjectCache | None = None
        # Only a process that comes back to a key needs to back off from it.
        self.back_off: WriteBackOff | None = None

    @staticmethod
    def for_one_run(limits: Limits, *, dry_run: bool = False) -> "RunState":
        """A dry run has no limit on changes, so that it shows them all."""
        return RunState(SimpleChangeBudget(None if dry_run else limits.max_changes))

    async def persist(self) -> None:
        """Returns once a crash would not lose what this state holds."""

    def last_findings(self) -> Sequence[Result]:
        """The last pass's findings. They stand for the objects that the cache spares a read."""
        return ()

    def note_bucket_moved(self) -> None:
        """Called when other credentials have led to another bucket of the same name."""
        if self.cache is not None:
            self.cache.clear()

    def stop_after_loss(self, message: str, loss: Loss) -> None:
        """Opens the circuit breaker, and decides whether a person must look before it closes.

        If the store is to blame, each retry would harm one more object. So the policy stalls after
        a sure loss, and after the fifth likely one in a day.
        """
        self.memory.kinds.clear()  # The next pass takes no kind of edit for proven.
        is_first_report = self.breaker.error is None
        stalls = loss is Loss.SURE or (
            loss is Loss.LIKELY and is_first_report and self.memory.note_loss(time.time())
        )
        if stalls or is_first_report:
            self.breaker.trip(message, stalls=stalls)
