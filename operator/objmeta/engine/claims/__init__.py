"""Keeps policies on one bucket from fighting over a field, or erasing each other's writes."""

from objmeta.engine.claims.claim import Claim
from objmeta.engine.claims.registry import Claims
from objmeta.engine.claims.released import Owner, RivalsChanged, RivalWrites

__all__ = ["Claim", "Claims", "Owner", "RivalWrites", "RivalsChanged"]
