"""Implements `readContent`, which lets `auto` take an object's first bytes into account."""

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
