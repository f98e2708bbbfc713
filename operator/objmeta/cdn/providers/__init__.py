"""Implements the purge API of each kind of CDN, in a module of its own."""

from objmeta.cdn.providers.registry import provider_of

__all__ = ["provider_of"]
