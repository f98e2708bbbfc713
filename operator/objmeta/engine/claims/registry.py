"""Keeps policies on one bucket from fighting over a field, or erasing each other's writes."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

from objmeta.engine.claims.claim_state import AccessResult, ClaimState
from objmeta.engine.claims.locks import KeyLock, LockName
from objmeta.policy.decision import decide, related_policies
from objmeta.policy.fields import TAGS, Fields
from objmeta.policy.intent import Intent
from objmeta.policy.lint.warnings import Warnings
from objmeta.policy.models import Policy
from objmeta.policy.precedence import by_precedence
from objmeta.policy.rulebook import Rulebook

if TYPE_CHECKING:
    from objmeta.engine.memory import ObjectCache


class RivalWrites(NamedTuple):
    key: str


class RivalsChanged(NamedTuple):
    """Of the policies that may share objects with ours. One is named by its spec's `basis`."""

    elders: frozenset[str] = frozenset()  # those that outrank ours
    holders: frozenset[str] = frozenset()  # of them, those that have a say
    is_beside_job: bool = False


class Owner(Protocol):
    """Of a policy's state."""

    def send(self, event: RivalWrites | RivalsChanged) -> None: ...

    async def persist_pending_keys(self) -> bool:
        """Returns once a crash would not hide what it was sent, and whether that took time."""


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
    standing: ClaimState = field(init=False)
    owner: Owner | None = field(init=False, default=None)
    verified: "ObjectCache | None" = field(init=False, default=None)  # a cache that has no owner

    def __post_init__(self) -> None:
        self.rulebook = Rulebook(self.policy.spec)
        self.bucket_name = self.policy.spec.bucket.name
        self.place = self.rank
        self.standing = ClaimState(self.holds if self.known.is_set() else None)
        self.told = RivalsChanged()  # to its owner, last
        self.is_idle = asyncio.Event()  # it has no pass under way, and owes none
        self.is_idle.set()
        self.on_change: Callable[[], None] = lambda: None
        self.on_secret_back: Callable[[], None] = lambda: None

    @classmethod
    def in_line(cls, policy: Policy, position: int, location: str | None = None) -> "Claim":
        """For policies that are in order of precedence already."""
        return cls(policy, (f"{position:09}",), location)

    @cached_property
    def warnings(self) -> Warnings:
        return Warnings(self.rulebook)

    def note(self, evidence: AccessResult) -> None:
        self.stand(self.standing.after(evidence, time.time()))

    def stand(self, standing: ClaimState) -> None:
        """The one place where a say is won or lost."""
        before, self.standing, self.holds = self.standing, standing, bool(standing.holds)
        if standing.holds is not None:
            self.known.set()
        elif before.holds is not None:
            self.known.clear()
        if before.secret_missing_since and not standing.secret_missing_since:
            self.on_secret_back()
        if standing.holds != before.holds:
            self.on_change()

    def decide(self, *, holds: bool) -> None:
        self.stand(ClaimState(holds))

    def presume(self, *, holds: bool) -> None:
        """Decides, unless an earlier pass has."""
        self.note(AccessResult.READ if holds else AccessResult.INCONCLUSIVE)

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
        self._sharing: dict[Claim, list[Claim]] = {}  # those that may select the same key
        self._locks: dict[LockName, KeyLock] = {}

    def add(self, claim: Claim) -> None:
        self._sharing[claim] = self._may_share(claim)
        for other in self._sharing[claim]:
            self._sharing[other].append(claim)
        self._all[claim.bucket_name].append(claim)
        claim.on_change = lambda: self.review(claim)
        claim.on_secret_back = lambda: self._let_elders_look_again(claim)
        self.review(claim)

    def _let_elders_look_again(self, claim: Claim) -> None:
        """Secrets come back together, and the first policy to notice must not win by that."""
        for elder in self.elders(claim):
            elder.note(AccessResult.SECRET_MAY_BE_BACK)

    def add_elders(self, elders: Iterable[tuple[Policy, str | None]]) -> int:
        """Policies that run elsewhere, with their locations. Returns the next position in line."""
        claims = [Claim.in_line(policy, n, location) for n, (policy, location) in enumerate(elders)]
        for claim in claims:
            claim.note(AccessResult.TRUSTED)
            self.add(claim)
        return len(claims)

    def remove(self, claim: Claim) -> None:
        name = claim.bucket_name
        self._all[name] = [each for each in self._all[name] if each is not claim]
        for other in self._sharing.pop(claim, ()):
            self._sharing[other].remove(claim)
        self.review(claim)
        claim.note(AccessResult.INCONCLUSIVE)  # Others may be waiting to know.
        claim.is_idle.set()

    def review(self, changed: Claim) -> None:
        """After anything that bears on conflicts: lines its bucket up, and tells the owners."""
        name = changed.bucket_name
        # A policy that sends no writes is in nobody's way.
        writing = (claim for claim in self._all[name] if claim.policy.spec.writes)
        by_age = sorted(writing, key=lambda claim: claim.rank)
        self._by_bucket[name] = by_precedence(by_age, lambda c: c.policy, lambda c: c.location)
        for claim, lender in zip(self._by_bucket[name], by_age, strict=True):
            claim.place = lender.rank
        if not (everyone := self._all[name]):
            del self._all[name], self._by_bucket[name]
        for claim in everyone:
            if claim.owner and (claim is changed or self._sharing[claim] or any(claim.told)):
                elders = self.elders(claim)
                holders = (elder for elder in elders if elder.standing.holds is not False)
                bases = (frozenset(e.policy.spec.basis for e in some) for some in (elders, holders))
                news = RivalsChanged(next(bases), next(bases), self.is_beside_job(claim))
                if news != claim.told or claim is changed:
                    claim.told = news
                    claim.owner.send(news)

    def sharing(self, claim: Claim) -> list[Claim]:
        """The others that are, or may turn out to be, for some of the same objects."""
        others = self._sharing[claim] if claim in self._sharing else self._may_share(claim)
        return [
            other
            for other in others
            if other.location == claim.location or None in (other.location, claim.location)
        ]

    def _may_share(self, claim: Claim) -> list[Claim]:
        others = self._all.get(claim.bucket_name, ())
        return [other for other in others if claim.rulebook.may_share_objects(other.rulebook)]

    def elders(self, claim: Claim) -> list[Claim]:
        """Highest first."""
        found = (o for o in self.sharing(claim) if o.policy.spec.writes and o.place < claim.place)
        return sorted(found, key=lambda elder: elder.place) if claim.policy.spec.writes else []

    def is_beside_job(self, claim: Claim) -> bool:
        return any(other.delegated and other.policy.spec.writes for other in self.sharing(claim))

    def is_alone(self, claim: Claim) -> bool:
        """Quick, for the usual bucket, on which no other policy writes."""
        claims = self._by_bucket.get(claim.bucket_name)
        return not claims or (len(claims) == 1 and claims[0] is claim)

    def announce_write(self, claim: Claim, key: str | None) -> list[Owner]:
        """Tells those that select the key; with None, all that may share one with the claim."""
        owners = []
        for other in self.sharing(claim):
            if key is not None and not other.rulebook.selects(key):
                continue
            if other.verified is not None:
                other.verified.clear() if key is None else other.verified.forget_key(key)
            if other.owner:
                owners.append(other.owner)
                if key is not None:  # A Job is told of by `review`.
                    other.owner.send(RivalWrites(key))
        return owners

    async def before_write(self, claim: Claim, key: str | None) -> bool:
        """Returns whether it took time."""
        return any(
            [await owner.persist_pending_keys() for owner in self.announce_write(claim, key)]
        )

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
        elders = self._elders(claim, key, size)
        if all(elder.known.is_set() for elder, _ in elders):
            return
        for position in related_policies(intent, [theirs for _, theirs in elders]):
            elder, theirs = elders[position]
            if intent.settle or theirs.settle or intent.disputes(theirs):
                await elder.known.wait()

    def higher_policies(
        self, claim: Claim, key: str, size: int | None, intent: Intent
    ) -> list[tuple[Claim, Intent]]:
        """The policies that the claim's decision on this object must heed, highest first."""
        holders = self._holders(claim, key, size)
        return [holders[n] for n in related_policies(intent, [theirs for _, theirs in holders])]

    def disputes(
        self, claim: Claim, key: str, size: int | None, intent: Intent, fields: Fields | None = None
    ) -> dict[str, Claim]:
        """The fields that belong to an older policy which wants them otherwise.

        Without the object's own fields, those that may: every condition is taken to hold.
        """
        higher = self.higher_policies(claim, key, size, intent)
        if fields is None:
            return {
                name: elder
                for position, (elder, theirs) in enumerate(higher)
                for name in intent.disputes(theirs)
                if not any(above.names(name) for _, above in higher[:position])
            }
        decision = decide(fields, intent, [theirs for _, theirs in higher], time.time())
        return {name: higher[rival][0] for name, rival in decision.left_to.items()}

    def elders_consult_tags(self, claim: Claim, key: str, size: int | None) -> bool:
        return any(
            name.startswith(TAGS)
            for _, theirs in self._elders(claim, key, size)
            for name in theirs.consulted
        )

    def intents_of_elders(self, claim: Claim, key: str, size: int | None) -> list[Intent]:
        return [theirs for _, theirs in self._holders(claim, key, size)]

    def is_written_elsewhere(self, claim: Claim, key: str, size: int) -> bool:
        return any(
            rival.delegated and rival.rulebook.intent(key, size) is not None
            for rival in self.rivals(claim)
        )

    def lock(self, claim: Claim, key: str) -> KeyLock:
        return KeyLock(self._locks, (claim.location, key))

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
