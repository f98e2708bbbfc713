"""Splits a pass among processes."""

from typing import NamedTuple

from objmeta.engine.memory import key_hash
from objmeta.policy.models import Limits

_SAMPLES = 2048


class Shard(NamedTuple):
    """One of the `total` parts of a pass, each of which a process of its own runs."""

    number: int  # counted from 0
    total: int

    def owns(self, key: str) -> bool:
        """Returns whether the key falls to this shard when keys are divided by their hash."""
        return key_hash(key) % self.total == self.number

    def range_in(self, cuts: list[str]) -> tuple[str, str | None]:
        """Returns the key after which this shard starts, and its last key or None.

        With no cuts, the shard has to list every key.
        """
        if not cuts:
            return "", None
        return ["", *cuts][self.number], [*cuts, None][self.number]

    def share_of(self, limits: Limits) -> Limits:
        """Returns this shard's part of the limits.

        The parts add up to no more than the whole, if at most `concurrency` shards run at once.
        """
        rate = limits.requests_per_second
        changes = limits.max_changes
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
        self._stride = 1
        self._since = 0

    def add(self, key: str) -> None:
        """Takes the next key. Every so many are kept, and ever fewer as more keys come."""
        self._since += 1
        if self._since >= self._stride and key.isprintable():
            self._samples.append(key)
            self._since = 0
            if len(self._samples) == _SAMPLES:
                self._samples = self._samples[1::2]
                self._stride = 2 * self._stride

    def cuts(self, parts: int) -> list[str]:
        """Returns the last key of each part but the last, or nothing if the keys are too few."""
        samples = self._samples
        if len(samples) < parts:
            return []
        return [samples[len(samples) * n // parts - 1] for n in range(1, parts)]
