"""Whether a policy counts in conflicts, by what its passes have shown. Pure."""

from enum import Enum, auto
from typing import NamedTuple

from objmeta.engine.outcomes import Outcome, Tally
from objmeta.stores.errors import AbsentCredentialsError, CredentialsError, StoreError

SECRET_GRACE = 3600


class AccessResult(Enum):
    READ = auto()  # the store let it read
    TRUSTED = auto()  # it wrote, or ended a pass without being refused throughout
    REFUSED = auto()  # by the store
    INCONCLUSIVE = auto()  # an outage, or any other fault
    NO_SECRET = auto()
    SECRET_MAY_BE_BACK = auto()  # as a rival's is


def access_result_of(error: StoreError) -> AccessResult:
    if isinstance(error, AbsentCredentialsError):
        return AccessResult.NO_SECRET
    is_refusal = isinstance(error, CredentialsError) or error.reason == "AccessDenied"
    return AccessResult.REFUSED if is_refusal else AccessResult.INCONCLUSIVE


def access_result_of_pass(tally: Tally) -> AccessResult:
    """A forbidden folder, however large, is no reason to hand the other objects to a rival."""
    if tally.counts[Outcome.IN_SYNC] + tally.counts[Outcome.CORRECTED]:
        return AccessResult.TRUSTED
    if not any(finding.reason == "AccessDenied" for finding in tally.findings):
        return AccessResult.TRUSTED
    is_throughout = tally.counts[Outcome.FAILED] == tally.counts.total()
    return AccessResult.REFUSED if is_throughout else AccessResult.INCONCLUSIVE


class ClaimState(NamedTuple):
    holds: bool | None = None  # None: it is yet to be tried
    secret_missing_since: float | None = None

    def after(self, evidence: AccessResult, now: float) -> "ClaimState":
        if evidence is AccessResult.INCONCLUSIVE:  # No reason to hand its fields to another.
            return self._replace(holds=bool(self.holds))
        if evidence is AccessResult.NO_SECRET:
            since = self.secret_missing_since or now
            return ClaimState(bool(self.holds) and now - since <= SECRET_GRACE, since)
        lacked_secret = self.secret_missing_since is not None
        if evidence is AccessResult.SECRET_MAY_BE_BACK:
            return self._replace(holds=self.holds or None) if lacked_secret else self
        if evidence is AccessResult.READ:  # That alone does not win back what a refused write lost.
            return ClaimState(self.holds is not False or lacked_secret)
        return ClaimState(evidence is AccessResult.TRUSTED)
