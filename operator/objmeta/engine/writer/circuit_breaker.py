"""Stops every write of a policy once one has harmed an object."""

from dataclasses import dataclass

from objmeta.engine.outcomes import FIELD_LOST
from objmeta.stores.errors import BucketError, SpecError


@dataclass
class CircuitBreaker:
    """It opens the moment that a loss is seen, and gets its error once the loss is mended.

    Writes that are under way are still verified. The pass then ends with the error.
    """

    is_on: bool = False  # This is the released name of `is_open`.
    error: BucketError | None = None

    @property
    def is_open(self) -> bool:
        """Whether no write may start."""
        return self.is_on

    @property
    def cause(self) -> BucketError:
        """The error for a pass that an open breaker ends."""
        return self.error or BucketError(FIELD_LOST, "a write harmed an object")

    def open(self) -> None:
        self.is_on = True

    def trip(self, message: str, *, stalls: bool) -> None:
        """Opens it for a loss that is described. After a stall, only a person starts a pass."""
        self.open()
        self.error = (SpecError if stalls else BucketError)(FIELD_LOST, message)

    def close(self) -> None:
        """Called once the pass has stopped, and the status has taken the loss over."""
        self.is_on = False
        self.error = None
