"""`readContent`: what an object's first bytes add to `auto`."""

from objmeta.policy.content.facts import (
    CODING,
    DECODED_TYPE,
    FIRST_BYTES,
    NO_CODING,
    POSSIBLE_FACTS,
    STORED_TYPE,
    encoding_by_bytes,
    is_disproved,
    type_by_bytes,
)

__all__ = [
    "CODING",
    "DECODED_TYPE",
    "FIRST_BYTES",
    "NO_CODING",
    "POSSIBLE_FACTS",
    "STORED_TYPE",
    "encoding_by_bytes",
    "is_disproved",
    "type_by_bytes",
]
