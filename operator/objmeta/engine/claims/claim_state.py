"""Decides whether a policy owns its fields in conflicts, from what its passes have shown. Pure.

Only a policy whose credentials work may hold others back. Otherwise anybody could block a bucket
by naming it in a policy.
"""

from enum import Enum, auto
from typing import NamedTuple

from objmeta.engine.outcomes import Outcome, Tally
from objmeta.stores.errors import AbsentCredentialsError, CredentialsError, StoreError

# A policy keeps its fields for this many seconds after its Secret has gone.
SECRET_GRACE = 3600


class AccessResult(Enum):
    """What an attempt to use the bucket has shown of a policy's credentials."""

    READ = auto()  # The store answered a read.
    TRUSTED = auto()  # The policy wrote, or ended a pass in which not everything was refused.
    REFUSED = auto()  # The store refused the credentials.
    INCONCLUSIVE = auto()  # An outage or another fault came between.
    NO_SECRET = auto()
    SECRET_MAY_BE_BACK = auto()  # A rival's Secret is back, and Secrets often return together.


def access_result_of(error: StoreError) -> AccessResult:
    """What an error that stopped a pass says of the credentials."""
    if isinstance(error, AbsentCredentialsError):
        return AccessResult.NO_SECRET
    is_refusal = isinstance(error, CredentialsError) or error.reason == "AccessDenied"
    return AccessResult.REFUSED if is_refusal else AccessResult.INCONCLUSIVE


def access_result_of_pass(tally: Tally) -> AccessResult:
    """What a complete pass says of the credentials.

    A forbidden folder, however large, is no reason to hand the other objects to a rival.
    """
    if tally.counts[Outcome.IN_SYNC] + tally.counts[Outcome.CORRECTED]:
        return AccessResult.TRUSTED
    if not any(finding.reason == "AccessDenied" for finding in tally.findings):
        return AccessResult.TRUSTED
    is_throughout = tally.counts[Outcome.FAILED] == tally.counts.total()
    return AccessResult.REFUSED if is_throughout else AccessResult.INCONCLUSIVE


class ClaimState(NamedTuple):
    """Whether lower policies must leave a policy's fields alone."""

    is_active: bool | None = None  # None means that the credentials are yet to be tried.
    secret_missing_since: float | None = None
    # Every request so far has met a fault, so the store has neither accepted nor refused one.
    is_unproven: bool = False

    def after(self, result: AccessResult, now: float) -> "ClaimState":
        if result is AccessResult.INCONCLUSIVE:
            # A fault neither wins nor loses any fields, but nobody need wait for the try any more.
            is_unproven = self.is_unproven or self.is_active is None
            return self._replace(is_active=bool(self.is_active), is_unproven=is_unproven)
        if result is AccessResult.NO_SECRET:
            since = self.secret_missing_since or now
            return ClaimState(bool(self.is_active) and now - since <= SECRET_GRACE, since)
        lacked_secret = self.secret_missing_since is not None
        if result is AccessResult.SECRET_MAY_BE_BACK:
            return self._replace(is_active=self.is_active or None) if lacked_secret else self
        if result is AccessResult.READ:
            # A read alone does not win back what a refused write has lost.
            return ClaimState(self.is_active is not False or lacked_secret or self.is_unproven)
        return ClaimState(result is AccessResult.TRUSTED)
