"""Decides when failed objects show that it is no use going on with a pass."""

from os.path import commonprefix

from objmeta.engine.writer import UnverifiedError
from objmeta.stores.errors import BucketError, StoreError, TransientError, UnreachableError

MAX_FAILURES_IN_A_ROW = 100


class FailureStreak:
    """The objects that have failed since the last one that did not."""

    def __init__(self, scope: str = "", *, any_succeeded: bool = False) -> None:
        """`scope` is what all the keys of the pass start with."""
        self._scope = scope
        self.any_succeeded = any_succeeded
        self._length = 0
        self._shared_prefix = ""

    def note_success(self) -> None:
        self.any_succeeded = True
        self._length = 0

    def note_failure(self, key: str, error: StoreError) -> BucketError | None:
        """Returns the error that stops the pass, if it is to stop."""
        cause = error.cause if isinstance(error, UnverifiedError) else error
        if isinstance(cause, BucketError):
            return cause
        if isinstance(cause, UnreachableError):
            return error.recast(BucketError)
        earlier = self._shared_prefix if self._length else key
        self._shared_prefix = commonprefix([earlier, key])  # noqa: RUF071
        self._length += 1
        # Refusals beside successes, or all in one folder, say nothing of the other objects.
        is_local = self.any_succeeded or "/" in self._shared_prefix[len(self._scope) :]
        is_hopeless = isinstance(cause, TransientError) or not is_local
        if is_hopeless and self._length >= MAX_FAILURES_IN_A_ROW:
            message = f"gave up after {MAX_FAILURES_IN_A_ROW} failures in a row: {error.message}"
            return error.recast(BucketError, message)
        return None
