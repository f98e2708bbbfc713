"""Describes what became of one object, and adds such results up for many."""

from bisect import insort
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from objmeta.policy.fields import Change
from objmeta.policy.lint.usage import Usage
from objmeta.policy.status import MAX_FINDINGS, Counts

REVERTED = "Reverted"
DEFERRED = "Deferred"
FIELD_LOST = "FieldLost"
MAX_CHANGES = "MaxChanges"
TOO_MANY_KINDS = "TooManyKinds"
PARTLY_EDITED = "PartlyEdited"
NOT_CONVERGING = "NotConverging"
STOPPED = "Stopped"
INTERRUPTED = "Interrupted"
UNSAFE_STORE = "UnsafeStore"
VANISHED = "Vanished"
CONCURRENT_EDIT = "ConcurrentEdit"
CONCURRENT_UPLOAD = "ConcurrentUpload"


class Outcome(StrEnum):
    """What became of an object. The members are in the order in which they matter to a reader."""

    FAILED = "failed"
    SKIPPED = "skipped"
    DRIFTED = "drifted"
    CORRECTED = "corrected"
    IN_SYNC = "inSync"


_URGENCY = {outcome: rank for rank, outcome in enumerate(Outcome)}


@dataclass(slots=True)
class Result:
    """The outcome for one object, with the differences found and the reason for it."""

    key: str
    outcome: Outcome
    changes: Sequence[Change] = ()  # the differences that were found
    reason: str | None = None
    message: str | None = None
    withheld: frozenset[str] = frozenset()  # fields among the changes that the policy leaves alone
    warnings: Sequence[str] = ()
    # This is true after a verified write. A skipped object can have one too, for its other changes.
    was_written: bool = False
    # The store's own words are for the CLI and the log, and never for a status.
    store_says: str | None = None
    bytes_to_copy: int = 0  # what a write would copy; set in a dry run
    version_id: str | None = None  # set if a version was named
    # This is true if the object gets no real content type, though a rule says auto.
    is_untyped: bool = False
    # If the write has to wait for the key's back-off, this is the wait in seconds.
    retry_in: float | None = None

    @property
    def is_settled(self) -> bool:
        return self.outcome in (Outcome.IN_SYNC, Outcome.CORRECTED)

    @property
    def needs_a_person(self) -> bool:
        """Whether the object may have lost something that only a person can restore.

        The next pass will find the object in order, and know nothing of what it has lost.
        """
        return self.reason in (FIELD_LOST, CONCURRENT_UPLOAD, VANISHED, PARTLY_EDITED)

    @property
    def is_retried(self) -> bool:
        """Whether the object is to be tried again.

        Two failures are not: another try cannot help a write without effect, and would not see a
        half-done edit.
        """
        has_failed = self.outcome is Outcome.FAILED
        is_hopeless = self.reason in (NOT_CONVERGING, PARTLY_EDITED)
        return (has_failed and not is_hopeless) or self.reason == TOO_MANY_KINDS

    @property
    def urgency(self) -> tuple[int, int, str]:
        """A sort key that puts the results that matter most first."""
        return _URGENCY[self.outcome], (self.reason is None) - self.needs_a_person, self.key


@dataclass
class Tally:
    """The counts of many results, with the few most urgent of them as findings."""

    counts: Counter[Outcome] = field(default_factory=Counter)
    findings: list[Result] = field(default_factory=list)
    reverted: int = 0
    usage: Usage = field(default_factory=Usage)
    bytes_to_copy: int = 0
    untyped: int = 0

    def add(self, result: Result) -> None:
        self.counts[result.outcome] += 1
        self.untyped += result.is_untyped
        if result.outcome is not Outcome.IN_SYNC:
            self.reverted += result.reason == REVERTED
            self.bytes_to_copy += result.bytes_to_copy
            self._consider(result)

    def merge(self, other: "Tally") -> None:
        self.counts.update(other.counts)
        self.reverted += other.reverted
        self.untyped += other.untyped
        self.bytes_to_copy += other.bytes_to_copy
        self.usage.merge(other.usage)
        for finding in other.findings:
            self._consider(finding)

    def as_counts(self) -> Counts:
        return Counts.model_validate({"selected": self.counts.total(), **self.counts})

    def _consider(self, result: Result) -> None:
        insort(self.findings, result, key=lambda finding: finding.urgency)
        del self.findings[MAX_FINDINGS:]
