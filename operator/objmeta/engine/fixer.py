"""Released names. The code that they stand for is in `objmeta.engine.fixing`."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from objmeta.engine.allowance import SimpleChangeBudget as Allowance
from objmeta.engine.connection import Connection
from objmeta.engine.fixing.corrector import Corrector
from objmeta.engine.fixing.decision import Decision
from objmeta.engine.fixing.failure_streak import MAX_FAILURES_IN_A_ROW, FailureStreak
from objmeta.engine.fixing.object_fixer import Decide, ObjectFixer, Read
from objmeta.engine.gates import WriteGate
from objmeta.engine.memory import Memory
from objmeta.engine.outcomes import Result
from objmeta.engine.released.watcher import CallbackGate, Watcher, WatcherGate
from objmeta.engine.run_state import RunState
from objmeta.engine.writer import Writer
from objmeta.engine.writer.rehearsal.canaries import Canaries
from objmeta.stores.errors import BucketError
from objmeta.stores.protocol import Entry, Extras

__all__ = ["MAX_FAILURES_IN_A_ROW", "Decide", "Decision", "Fixer", "Read", "Watcher"]


@dataclass
class Fixer:
    """The released form of `ObjectFixer`, with its corrector and its state."""

    connection: Connection
    writer: Writer | None
    dry_run: bool = False
    allowance: Allowance = field(default_factory=Allowance)
    missing_fails: bool = False
    memory: Memory = field(default_factory=Memory)
    any_succeeded: bool = False
    _failures_in_a_row: int = 0
    rehearses: bool = True
    before_write: Callable[[str], Awaitable[bool] | None] | None = None
    is_beside_job: Callable[[], bool] = lambda: False
    scope: str = ""
    counts_writes: bool = False  # It has no effect, as `RunState.back_off` has taken its place.
    watcher: Watcher | None = None
    trials: Canaries | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        run = RunState(self.allowance)
        run.memory = self.memory
        gates: list[WriteGate] = [CallbackGate(self.before_write)] if self.before_write else []
        gates += [WatcherGate(self.watcher)] if self.watcher else []
        corrector = None
        if self.writer:
            run.breaker = self.writer.brake
            corrector = Corrector(
                self.connection,
                self.writer,
                run,
                gates=gates,
                dry_run=self.dry_run,
                rehearses=self.rehearses,
                has_job=self.is_beside_job,
            )
            self.trials = corrector.canaries
        failures = FailureStreak(self.scope, any_succeeded=self.any_succeeded)
        self._fixer = ObjectFixer(
            self.connection, corrector, run, failures, missing_fails=self.missing_fails
        )

    @property
    def stop(self) -> BucketError | None:
        return self._fixer.stop

    async def fix(
        self, entry: Entry, extras: Extras, decide: Decide, read: Read | None = None
    ) -> Result | None:
        self._fixer.failures.any_succeeded |= self.any_succeeded
        result = await self._fixer.fix(entry, extras, decide, read)
        self.any_succeeded = self._fixer.failures.any_succeeded
        return result
