"""Makes one object's edit, and verifies it."""

from objmeta.engine.outcomes import NOT_CONVERGING, STOPPED
from objmeta.engine.writer.circuit_breaker import CircuitBreaker
from objmeta.engine.writer.circuit_breaker import CircuitBreaker as Brake  # the released name
from objmeta.engine.writer.errors import (
    LossError,
    NotConvergingError,
    PossibleLossError,
    RefusedError,
    UnverifiedError,
)
from objmeta.engine.writer.writer import UnjudgedWrite, Writer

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
