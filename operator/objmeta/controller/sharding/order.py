"""Defines what the operator tells the pods of a Job, and what each pod reports back."""

from pydantic import BaseModel, ConfigDict

from objmeta.engine.claims import Claim, Claims
from objmeta.policy.models import Policy
from objmeta.policy.status import Finding, KeySet, Report
from objmeta.stores.identity.exchanges import TokenExchange

ORDER_VARIABLE = "OBJMETA_ORDER"
SECRET_VARIABLE = "OBJMETA_SECRET_FOLDER"
TOKEN_VARIABLE = "OBJMETA_TOKEN_FOLDER"
TOKEN_FILE = "token"
RESUME_VARIABLE = "OBJMETA_RESUME_FOLDER"
RESUME_FILE = "report"
FAILURES_VARIABLE = "OBJMETA_EARLIER_PODS"
REPORT_VARIABLE = "OBJMETA_REPORT_FILE"
STALLED_EXIT = 3  # the exit code of a shard whose pod must not be run again
MAX_REPORT_BYTES = 4096  # Kubernetes' limit for a container's termination message


class Order(BaseModel):
    """What every pod of a Job is told, as JSON in an environment variable."""

    model_config = ConfigDict(serialize_by_alias=True)

    pass_id: str
    policy: Policy
    elders: list[Policy]  # higher policies that may select the same objects, highest first
    exchange: TokenExchange | None = None  # for a policy with an identity
    # These are the last keys of all shards but the last. Without them, keys are divided by hash.
    cuts: list[str] = []

    def register_claims(self, claims: Claims) -> Claim:
        """Registers the higher policies, and returns the policy's own claim."""
        claims.add_external((higher, None) for higher in self.elders)
        return Claim(self.policy, rank=("youngest",))

    def stake_claims(self, claims: Claims) -> Claim:
        """The released name of `register_claims`."""
        return self.register_claims(claims)


class ShardReport(BaseModel):
    """What a pod reports in its termination message, for the operator and a replacement pod."""

    report: Report = Report()
    unsettled_slots: int = 0  # one bit for each slot of the key space that has to be read again
    error: tuple[str, str] | None = None  # the reason and message of a pass that stopped
    stalls: bool = False  # whether another try would do no good, or do harm
    is_unfinished: bool = False
    # The report of an unfinished shard covers the keys up to this one, which is percent-encoded.
    checkpoint: str = ""
    changes_made: int = 0
    # This is the unspent share of maxChanges. It is set once no replacement pod can spend it.
    changes_left: int = 0
    attempt: int | None = None  # how many pods of the shard came before
    harmed: list[Finding] = []  # objects that need a person, past the checkpoint too
    written: KeySet | None = None  # the keys to purge; only a pod that did the whole shard knows

    def to_message(self) -> str:
        """The report as JSON, shortened to fit a termination message. Findings are cut first."""
        shortened = self.model_copy(deep=True)
        while (
            len((text := shortened.model_dump_json(exclude_none=True)).encode()) > MAX_REPORT_BYTES
        ):
            if shortened.report.findings:
                shortened.report.findings.pop()
            elif shortened.checkpoint:  # The next pod then starts over.
                shortened.checkpoint = ""
                shortened.report = Report()
            elif shortened.written:
                shortened.written = None
            elif len(shortened.harmed) > 1:
                shortened.harmed.pop()
            else:
                break
        return text
