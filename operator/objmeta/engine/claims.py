"""Keeps policies on one bucket from fighting over a field, or erasing each other's writes."""

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from types import TracebackType

from objmeta.engine.disputes import disputed, disputed_in
from objmeta.policy.fields import TAGS, Fields
from objmeta.policy.intent import Intent
from objmeta.policy.lint.warnings import Warnings
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import Rulebook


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

    def __post_init__(self) -> None:
        self.rulebook = Rulebook(self.policy.spec)

    @cached_property
    def warnings(self) -> Warnings:
        return Warnings(self.rulebook)

    def decide(self, *, holds: bool) -> None:
        self.holds = holds
        self.known.set()

    def presume(self, *, holds: bool) -> None:
        """Decides, unless an earlier pass has."""
        if not self.known.is_set():
            self.decide(holds=holds)

    def described_to(self, other: "Claim") -> str:
        """Tenants do not learn each other's names."""
        if self.policy.metadata.namespace == other.policy.metadata.namespace:
            return f"the older policy {self.policy.metadata.name}"
        return "an older policy in another namespace"


class Claims:
    def __init__(self) -> None:
        self._by_bucket: dict[str, list[Claim]] = defaultdict(list)
        self._locks: dict[tuple[str | None, str], asyncio.Event] = {}

    def add(self, claim: Claim) -> None:
        """A policy that sends no writes is in nobody's way."""
        if claim.policy.spec.writes:
            claims = self._by_bucket[claim.policy.spec.bucket.name]
            claims.append(claim)
            claims.sort(key=lambda each: each.rank)

    def remove(self, claim: Claim) -> None:
        name = claim.policy.spec.bucket.name
        if remaining := [each for each in self._by_bucket.pop(name, ()) if each is not claim]:
            self._by_bucket[name] = remaining
        claim.decide(holds=False)

    def is_alone(self, claim: Claim) -> bool:
        """Quick, for the usual bucket, on which no other policy writes."""
        claims = self._by_bucket.get(claim.policy.spec.bucket.name)
        return not claims or (len(claims) == 1 and claims[0] is claim)

    def rivals(self, claim: Claim) -> list[Claim]:
        """The other claims that are, or may turn out to be, on the same bucket. Oldest first."""
        return [
            other
            for other in self._by_bucket.get(claim.policy.spec.bucket.name, ())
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
        # One that is not known yet may have been edited just now.
        elders = [
            e for e in self._elders(claim, key, size) if e[0].holds or not e[0].known.is_set()
        ]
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
        for (location, _), released in list(self._locks.items()):
            if location == claim.location:
                await released.wait()

    def _elders(self, claim: Claim, key: str, size: int | None) -> list[tuple[Claim, Intent]]:
        if claim.policy.spec.mode == "Audit":  # It reports drift, whoever else has a say.
            return []
        return [
            (rival, theirs)
            for rival in self._by_bucket.get(claim.policy.spec.bucket.name, ())
            if rival.rank < claim.rank
            and rival.location in (None, claim.location)
            and (theirs := rival.rulebook.intent(key, size))
        ]


class _KeyLock:
    def __init__(
        self, held: dict[tuple[str | None, str], asyncio.Event], name: tuple[str | None, str]
    ) -> None:
        self._held = held
        self._name = name

    async def __aenter__(self) -> None:
        while released := self._held.get(self._name):
            await released.wait()
        self._held[self._name] = asyncio.Event()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._held.pop(self._name).set()
