"""These are the errors that stores raise. An error's class decides what the engine does next.

StoreError                  this object fails
├── NotFoundError           this object is gone
├── UnsafeChangeError       this object is skipped
├── TransientError          try again
│   ├── ThrottledError      try again, more slowly
│   └── UnreachableError    try again, then stop the pass
└── BucketError             stop the pass
    ├── CredentialsError    stop the pass, unless the credentials have changed
    └── SpecError           stop the pass; only another spec can help

Messages end up in a policy's status, so they hold no secret and nothing of a reply's body. What
the store itself said travels beside them, for the CLI and the log alone.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

E = TypeVar("E", bound="StoreError")

TOO_LARGE = "TooLarge"
UNSUPPORTED = "Unsupported"


class StoreError(Exception):
    """The base of all store errors. `reason` is a short code, and `message` is for a person."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = message
        self.store_says: str | None = None

    @property
    def in_full(self) -> str:
        """The error with the store's own words, which must never go into a policy's status."""
        said = f"; the store says: {self.store_says}" if self.store_says else ""
        return f"{self.reason}: {self.message}{said}"

    def recast(self, kind: Callable[[str, str], E], message: str = "", reason: str = "") -> E:
        """Returns this error as another class, optionally with a new message or reason."""
        error = kind(reason or self.reason, message or self.message)
        error.store_says = self.store_says
        return error


class NotFoundError(StoreError):
    pass


class UnsafeChangeError(StoreError):
    """The edit cannot be made safely, so the object is skipped.

    If the error names `fields`, only their changes are unsafe, and the others may be made.
    """

    def __init__(self, reason: str, message: str, fields: Iterable[str] = ()) -> None:
        super().__init__(reason, message)
        self.fields = frozenset(fields)


class TransientError(StoreError):
    pass


class ThrottledError(TransientError):
    def __init__(self, reason: str, message: str, retry_after: float | None = None) -> None:
        super().__init__(reason, message)
        self.retry_after = retry_after


class UnreachableError(TransientError):
    pass


class BucketError(StoreError):
    pass


class CredentialsError(BucketError):
    pass


class AbsentCredentialsError(CredentialsError):
    """The credentials are missing or malformed, so they were never sent to the store."""


class SpecError(BucketError):
    pass


def malformed(what: str) -> TransientError:
    """Returns the error for a reply that cannot be parsed. `what` is its message's subject."""
    return TransientError(
        "MalformedReply", f"{what} is cut off or malformed; check that the endpoint is the store's"
    )
