"""What can go wrong with a store. The class decides what the engine does next.

StoreError                  this object fails
├── NotFoundError           this object is gone
├── UnsafeChangeError       this object is skipped
├── TransientError          try again
│   ├── ThrottledError      try again, more slowly
│   └── UnreachableError    try again, then stop the pass
└── BucketError             stop the pass
    ├── CredentialsError    stop the pass, unless the credentials have changed
    └── SpecError           stop the pass; only another spec can help

Messages end up in a policy's status, so they hold no secret and nothing of a reply's body.
"""

from collections.abc import Iterable


class StoreError(Exception):
    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = message


class NotFoundError(StoreError):
    pass


class UnsafeChangeError(StoreError):
    """If it names `fields`, only their changes are unsafe, and the others may be made."""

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
    """They are missing or malformed, so the store has had nothing to refuse."""


class SpecError(BucketError):
    pass


def malformed(what: str) -> TransientError:
    return TransientError(
        "MalformedReply", f"{what} is cut off or malformed; check that the endpoint is the store's"
    )
