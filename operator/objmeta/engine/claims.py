"""Keeps policies on one bucket from fighting over a field, or erasing each other's writes."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from types import TracebackType

from objmeta.engine.disputes import disputed, disputed_in
from objmeta.engine.standing import Evidence, Standing
from objmeta.engine.verified import Verified
from objmeta.policy.fields import TAGS, Fields
from objmeta.policy.intent import Intent
from objmeta.policy.lint.warnings import Warnings
from objmeta.policy.models import Policy
from objmeta.policy.precedence import by_precedence
from objmeta.policy.rulebook import Rulebook

_LockName = tuple[str | None, str]  # a bucket's location, and a key


@dataclass(eq=False)
class Claim:
    """A policy's say on the fields it names. It counts once its credentials have worked."""

    policy: Policy
    rank: tuple[str, ...]  # lower is older
    location: str | None = None
    holds: bool = False
    known: asyncio.Event = field(default_factory=asyncio.Event)  # whether `holds` can be trusted
    # Its writes come from other processes, which the key locks of this one do not reach.
    delegated: bool = False
    rulebook: Rulebook = field(init=False)
    place: tuple[str, ...] = field(init=False)  # lower wins; the rank, unless priority trades it
    standing: Standing = field(init=False)
    verified: Verified | None = field(init=False, default=None)  # which rivals' writes outdate

    def __post_init__(self) -> None:
        self.rulebook = Rulebook(self.policy.spec)
        self.bucket_name = self.policy.spec.bucket.name
        self.place = self.rank
        self.standing = Standing(self.holds if self.known.is_set() else None)

    @classmethod
    def in_line(cls, policy: Policy, position: int, location: str | None = None) -> "Claim":
        """For policies that are in order of precedence already."""
        return cls(policy, (f"{position:09}",), location)

    @cached_property
    def warnings(self) -> Warnings:
        return Warnings(self.rulebook)

    def note(self, evidence: Evidence) -> None:
        self.stand(self.standing.after(evidence, time.time()))

    def stand(self, standing: Standing) -> None:
        """The one place where a say is won or lost."""
        self.standing, self.holds = standing, bool(standing.holds)
        if standing.holds is not None:
            self.known.set()

    def decide(self, *, holds: bool) -> None:
        self.stand(Standing(holds))

    def presume(self, *, holds: bool) -> None:
        """Decides, unless an earlier pass has."""
        self.note(Evidence.READ if holds else Evidence.INCONCLUSIVE)

    def described_to(self, other: "Claim") -> str:
        """Tenants do not learn each other's names."""
        ours, theirs = self.policy, other.policy
        if ours.metadata.namespace != theirs.metadata.namespace:
            return "an older policy in another namespace"
        is_higher = ours.spec.priority > theirs.spec.priority
        return f"the {'higher-priority' if is_higher else 'older'} policy {ours.metadata.name}"


class Claims:
    def __init__(self) -> None:
        self._all: dict[str, list[Claim]] = defaultdict(list)  # by the bucket's name
        self._by_bucket: dict[str, list[Claim]] = {}  # those that write, in order of precedence
        self._locks: dict[_LockName, _KeyLock] = {}

    def add(self, claim: Claim) -> None:
        self._all[claim.bucket_name].append(claim)
        self._line_up(claim.bucket_name)

    def add_elders(self, elders: Iterable[tuple[Policy, str | None]]) -> int:
        """Policies that run elsewhere, with their locations. Returns the next position in line."""
        claims = [Claim.in_line(policy, n, location) for n, (policy, location) in enumerate(elders)]
        for claim in claims:
            claim.note(Evidence.TRUSTED)
            self.add(claim)
        return len(claims)

    def remove(self, claim: Claim) -> None:
        name = claim.bucket_name
        self._all[name] = [each for each in self._all[name] if each is not claim]
        self._line_up(name)
        claim.note(Evidence.INCONCLUSIVE)  # Others may be waiting to know.

    def _line_up(self, name: str) -> None:
        """A policy that sends no writes is in nobody's way."""
        writing = (claim for claim in self._all[name] if claim.policy.spec.writes)
        by_age = sorted(writing, key=lambda claim: claim.rank)
        self._by_bucket[name] = by_precedence(by_age, lambda claim: claim.policy)
        for claim, lender in zip(self._by_bucket[name], by_age, strict=True):
            claim.place = lender.rank
        if not self._all[name]:
            del self._all[name], self._by_bucket[name]

    def is_alone(self, claim: Claim) -> bool:
        """Quick, for the usual bucket, on which no other policy writes."""
        claims = self._by_bucket.get(claim.bucket_name)
        return not claims or (len(claims) == 1 and claims[0] is claim)

    def announce_write(self, claim: Claim, key: str | None) -> None:
        """The others forget what they knew of the key; with None, of all that they may share."""
        for other in self._all.get(claim.bucket_name, ()):
            if other is claim or other.verified is None or other.location != claim.location:
                continue
            if key is None and claim.rulebook.may_share_objects(other.rulebook):
                other.verified.clear()
            elif key is not None and other.rulebook.selects(key):
                other.verified.forget_key(key)

    def context(self, claim: Claim, key: str, size: int | None) -> str:
        """It changes whenever what the policy must leave to others of this object may."""
        if self.is_alone(claim):
            return ""
        return "".join(elder.policy.spec.basis for elder, _ in self._holders(claim, key, size))

    def rivals(self, claim: Claim) -> list[Claim]:
        """The other claims that are, or may turn out to be, on the same bucket. Highest first."""
        return [
            other
            for other in self._by_bucket.get(claim.bucket_name, ())
            if other is not claim and other.location in (None, claim.location)
        ]

    async def await_elders(self, claim: Claim, key: str, size: int | None, intent: Intent) -> None:
        """Waits only where an untried older policy may dispute this very object."""
        for elder, theirs in self._elders(claim, key, size):
            if not elder.known.is_set() and (
                intent.settle or theirs.settle or intent.disputes(theirs)
            ):
                await elder.known.wait()

    def disputes(
        self, claim: Claim, key: str, size: int | None, intent: Intent, fields: Fields | None = None
    ) -> dict[str, Claim]:
        """The fields that belong to an older policy which wants them otherwise.

        Without the object's own fields, those that may: every condition is taken to hold.
        """
        elders = self._holders(claim, key, size)
        if not elders:
            return {}
        intents = [theirs for _, theirs in elders]
        lost = (
            disputed(intent, intents)
            if fields is None
            else disputed_in(intent, intents, fields, time.time())
        )
        return {name: elders[position][0] for name, position in lost.items()}

    def elders_consult_tags(self, claim: Claim, key: str, size: int | None) -> bool:
        return any(
            name.startswith(TAGS)
            for _, theirs in self._elders(claim, key, size)
            for name in theirs.consulted
        )

    def is_written_elsewhere(self, claim: Claim, key: str, size: int) -> bool:
        return any(
            rival.delegated and rival.rulebook.intent(key, size) is not None
            for rival in self.rivals(claim)
        )

    def lock(self, claim: Claim, key: str) -> "_KeyLock":
        return _KeyLock(self._locks, (claim.location, key))

    async def await_current_locks(self, claim: Claim) -> None:
        for (location, _), holder in list(self._locks.items()):
            if location == claim.location:
                await holder.await_release()

    def _holders(self, claim: Claim, key: str, size: int | None) -> list[tuple[Claim, Intent]]:
        # One that is not known yet may have been edited just now.
        elders = self._elders(claim, key, size)
        return [(elder, theirs) for elder, theirs in elders if elder.standing.holds is not False]

    def _elders(self, claim: Claim, key: str, size: int | None) -> list[tuple[Claim, Intent]]:
        if claim.policy.spec.mode == "Audit":  # It reports drift, whoever else has a say.
            return []
        return [
            (rival, theirs)
            for rival in self._by_bucket.get(claim.bucket_name, ())
            if rival.place < claim.place
            and rival.location in (None, claim.location)
            and (theirs := rival.rulebook.intent(key, size))
        ]


class _KeyLock:
    __slots__ = ("_held", "_name", "_released")

    def __init__(self, held: dict[_LockName, "_KeyLock"], name: _LockName) -> None:
        self._held = held
        self._name = name
        self._released: asyncio.Event | None = None  # made only if somebody waits, which is rare

    async def await_release(self) -> None:
        if self._held.get(self._name) is self:
            self._released = self._released or asyncio.Event()
            await self._released.wait()

    async def __aenter__(self) -> None:
        while (holder := self._held.setdefault(self._name, self)) is not self:
            await holder.await_release()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        del self._held[self._name]
        if self._released:
            self._released.set()
