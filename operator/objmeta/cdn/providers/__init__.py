"""The ways to purge, with a module for each kind of CDN."""

from objmeta.cdn.providers.registry import provider_of

__all__ = ["provider_of"]
