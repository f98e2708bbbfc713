"""What one pass leaves to the next, so that it need not read or try everything again."""

from objmeta.engine.memory.cache import (
    MIN_ROTATION,
    OUTCOME_OF,
    SLOTS,
    ObjectCache,
    key_hash,
    knowledge_of,
    slot_of,
)
from objmeta.engine.memory.cache import ObjectCache as Verified  # the released name
from objmeta.engine.memory.pass_memory import MAX_LOSSES, Memory

__all__ = [
    "MAX_LOSSES",
    "MIN_ROTATION",
    "OUTCOME_OF",
    "SLOTS",
    "Memory",
    "ObjectCache",
    "Verified",
    "key_hash",
    "knowledge_of",
    "slot_of",
]
