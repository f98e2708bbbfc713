"""Keeps the policies of one bucket in order of precedence, and one at a time on a key."""

from objmeta.engine.claims.registry import Claim, Claims, Owner, RivalsChanged, RivalWrites

__all__ = ["Claim", "Claims", "Owner", "RivalWrites", "RivalsChanged"]
