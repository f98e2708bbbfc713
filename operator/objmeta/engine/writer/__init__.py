"""Makes one object's edit, and verifies it."""

from objmeta.engine.writer.writer import (
    NOT_CONVERGING,
    STOPPED,
    CircuitBreaker,
    LossError,
    NotConvergingError,
    PossibleLossError,
    RefusedError,
    UnjudgedWrite,
    UnverifiedError,
    Writer,
)
from objmeta.engine.writer.writer import CircuitBreaker as Brake  # the released name

__all__ = [
    "NOT_CONVERGING",
    "STOPPED",
    "Brake",
    "CircuitBreaker",
    "LossError",
    "NotConvergingError",
    "PossibleLossError",
    "RefusedError",
    "UnjudgedWrite",
    "UnverifiedError",
    "Writer",
]
