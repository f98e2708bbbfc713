"""Implements `match.hashed`, which recognises file names that carry a build's content hash."""

from objmeta.policy.hashed.names import is_hashed

__all__ = ["is_hashed"]
