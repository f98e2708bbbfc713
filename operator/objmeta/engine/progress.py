"""Tracks up to which key a pass is done, while its objects finish in any order."""

from collections import deque
from dataclasses import dataclass, field

from objmeta.engine.outcomes import Tally


@dataclass
class Checkpoint:
    """The point from which an interrupted pass can resume."""

    key: str = ""  # every key up to this one is done
    tally: Tally = field(default_factory=Tally)  # the results of exactly the keys up to `key`
    changes_made: int = 0


@dataclass
class Stretch:
    """A run of consecutive keys, which is done when it has no holders left.

    Each object under way holds it, and so does whoever hands out its objects.
    """

    last_key: str
    tally: Tally = field(default_factory=Tally)
    holders: int = 1


class PassProgress:
    """Moves a checkpoint forward as stretches are done, in the order in which they began."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self._open: deque[Stretch] = deque()

    def begin(self, last_key: str) -> Stretch:
        """Opens the next stretch. The caller holds it, and must `release` it."""
        self._open.append(Stretch(last_key))
        return self._open[-1]

    def release(self, stretch: Stretch) -> None:
        """Drops one hold on the stretch, and moves the checkpoint past all that is done."""
        stretch.holders -= 1
        while self._open and not self._open[0].holders:
            done = self._open.popleft()
            self.checkpoint.key = done.last_key
            self.checkpoint.tally.merge(done.tally)

    def tally(self) -> Tally:
        """Returns the tally of every object that is done, past the checkpoint too."""
        total = Tally()
        total.merge(self.checkpoint.tally)
        for stretch in self._open:
            total.merge(stretch.tally)
        return total


# Released names, which programs may still use.
from objmeta.engine.progress import PassProgress as Progress  # noqa: E402, F401
