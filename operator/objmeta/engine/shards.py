"""Splits a pass among processes."""

from typing import NamedTuple

from objmeta.engine.memory import key_hash
from objmeta.policy.models import Limits

_SAMPLES = 2048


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


class Cutter:
    """Divides the keys that it is shown, in order, into parts of about equal size."""

    def __init__(self) -> None:
        self._samples: list[str] = []
        self._stride, self._since = 1, 0

    def add(self, key: str) -> None:
        self._since += 1
        if self._since >= self._stride and key.isprintable():
            self._samples.append(key)
            self._since = 0
            if len(self._samples) == _SAMPLES:
                self._samples, self._stride = self._samples[1::2], 2 * self._stride

    def cuts(self, parts: int) -> list[str]:
        """The last key of each part but the last. Empty if the keys are too few."""
        samples = self._samples if len(self._samples) >= parts else ()
        return [samples[len(samples) * n // parts - 1] for n in range(1, parts) if samples]
