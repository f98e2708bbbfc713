"""Splits a pass among processes."""

from typing import NamedTuple

from objmeta.engine.memory import key_hash
from objmeta.policy.models import Limits


class Shard(NamedTuple):
    number: int  # from 0
    total: int

    def owns(self, key: str) -> bool:
        return key_hash(key) % self.total == self.number

    def range_in(self, cuts: list[str]) -> tuple[str, str | None]:
        """The key after which it starts, and its last. With no cuts, it has to list all."""
        if not cuts:
            return "", None
        return ["", *cuts][self.number], [*cuts, None][self.number]

    def share_of(self, limits: Limits) -> Limits:
        """Adds up to no more than the whole, if at most `concurrency` shards run at once."""
        rate, changes = limits.requests_per_second, limits.max_changes
        return limits.model_copy(
            update={
                "concurrency": max(1, limits.concurrency // self.total),
                "requests_per_second": rate and rate / self.total,
                "max_changes": changes and (changes + self.total - 1 - self.number) // self.total,
            }
        )
