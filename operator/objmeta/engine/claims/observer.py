"""How the operator's state of one policy hears of the other policies on its bucket."""

from typing import NamedTuple, Protocol


class Rivals(NamedTuple):
    """The policies that may select the same objects as ours, each named by its spec's `basis`."""

    higher: frozenset[str] = frozenset()  # These outrank ours.
    active: frozenset[str] = frozenset()  # These outrank ours, and may own their fields.
    is_beside_job: bool = False  # One of the rivals is running a Job.


class RivalObserver(Protocol):
    def note_rivals(self, rivals: Rivals) -> None:
        """Called whenever a rival comes, goes, or changes in a way that bears on conflicts."""

    def note_rival_write(self, key: str) -> None:
        """Called before a rival writes an object that this policy selects."""

    async def persist_pending_keys(self) -> bool:
        """Makes sure that a restart will not trust the cache. Returns True if it had to save."""
