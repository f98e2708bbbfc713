"""The ways in which an edit can fail, by what is known of the object afterwards."""

from collections.abc import Sequence

from objmeta.engine.outcomes import NOT_CONVERGING
from objmeta.policy.fields import Change
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import ObjectState


class NotConvergingError(StoreError):
    """The store accepted the write, but the object does not show the `unmade` changes."""

    def __init__(self, message: str, state: ObjectState, unmade: Sequence[Change] = ()) -> None:
        super().__init__(NOT_CONVERGING, message)
        self.state = state
        self.unmade = unmade


class RefusedError(StoreError):
    """The store refused the edit, and a read shows that nothing has changed."""


class LossError(StoreError):
    """A write has harmed the object, or may have."""


class PossibleLossError(LossError):
    """An outage hides an object whose tags or locks this server is known to drop."""


class UnverifiedError(StoreError):
    """A write was sent, and what became of it is not known."""

    def __init__(self, cause: StoreError) -> None:
        super().__init__(cause.reason, f"a write was sent, and cannot be verified: {cause.message}")
        self.cause = cause
        self.store_says = cause.store_says
