"""Knows up to which key a pass is done, while its objects finish in any order."""

from collections import deque
from dataclasses import dataclass, field

from objmeta.engine.outcomes import Tally


@dataclass
class Checkpoint:
    key: str = ""  # every key up to this one is done
    tally: Tally = field(default_factory=Tally)  # of exactly those keys
    changes_made: int = 0


@dataclass
class Stretch:
    """Consecutive keys. Whoever hands out its objects holds it open too."""

    last_key: str
    tally: Tally = field(default_factory=Tally)
    holders: int = 1


class PassProgress:
    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self._open: deque[Stretch] = deque()

    def begin(self, last_key: str) -> Stretch:
        self._open.append(Stretch(last_key))
        return self._open[-1]

    def release(self, stretch: Stretch) -> None:
        stretch.holders -= 1
        while self._open and not self._open[0].holders:
            done = self._open.popleft()
            self.checkpoint.key = done.last_key
            self.checkpoint.tally.merge(done.tally)

    def tally(self) -> Tally:
        """Of all that is done, past the checkpoint too."""
        total = Tally()
        total.merge(self.checkpoint.tally)
        for stretch in self._open:
            total.merge(stretch.tally)
        return total


# Released names, which programs may still use.
from objmeta.engine.progress import PassProgress as Progress  # noqa: E402, F401
