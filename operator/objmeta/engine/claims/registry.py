"""Knows which policies share a bucket, and which of them outranks which."""

from collections import defaultdict
from collections.abc import Iterable

from objmeta.engine.claims.claim import Claim
from objmeta.engine.claims.claim_state import AccessResult
from objmeta.engine.claims.locks import KeyLock, LockName
from objmeta.engine.claims.observer import RivalObserver, Rivals
from objmeta.engine.claims.released import ReleasedRegistryNames
from objmeta.policy.decision import related_policies
from objmeta.policy.intent import Intent
from objmeta.policy.models import Policy
from objmeta.policy.precedence import by_precedence


class Claims(ReleasedRegistryNames):
    """The claims of all the policies in this process."""

    def __init__(self) -> None:
        self._all: dict[str, list[Claim]] = defaultdict(list)  # by the bucket's name
        self._writing: dict[str, list[Claim]] = {}  # by the bucket's name, highest first
        self._sharing: dict[Claim, list[Claim]] = {}  # by claim, those that may select its keys
        self._locks: dict[LockName, KeyLock] = {}

    # Claims come and go

    def add(self, claim: Claim) -> None:
        self._sharing[claim] = self._may_share(claim)
        for other in self._sharing[claim]:
            self._sharing[other].append(claim)
        self._all[claim.bucket_name].append(claim)
        claim.on_change = lambda: self.review(claim)
        claim.on_secret_back = lambda: self._let_higher_claims_try_again(claim)
        self.review(claim)

    def add_external(self, higher: Iterable[tuple[Policy, str | None]]) -> int:
        """Adds higher policies that run in another process, highest first, with their locations.

        Returns the position in line for the first policy of this process.
        """
        claims = [Claim.in_line(policy, n, location) for n, (policy, location) in enumerate(higher)]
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
        claim.note(AccessResult.INCONCLUSIVE)  # Lower policies may be waiting for its first try.
        claim.is_idle.set()

    def review(self, changed: Claim) -> None:
        """Called after anything that bears on conflicts, to order the claim's bucket anew."""
        name = changed.bucket_name
        # A policy that sends no writes is in nobody's way.
        writing = (claim for claim in self._all[name] if claim.policy.spec.writes)
        by_age = sorted(writing, key=lambda claim: claim.rank)
        self._writing[name] = by_precedence(by_age, lambda c: c.policy, lambda c: c.location)
        for claim, same_position in zip(self._writing[name], by_age, strict=True):
            claim.place = same_position.rank
        everyone = self._all[name]
        if not everyone:
            del self._all[name], self._writing[name]
        for claim in everyone:
            if claim is changed or self._sharing[claim] or any(claim.rivals):
                self._tell_of_rivals(claim, even_if_same=claim is changed)

    def _tell_of_rivals(self, claim: Claim, *, even_if_same: bool) -> None:
        if not claim.observer:
            return
        higher = self.higher_claims(claim)
        rivals = Rivals(
            higher=frozenset(each.policy.spec.basis for each in higher),
            active=frozenset(each.policy.spec.basis for each in higher if each.may_be_active),
            is_beside_job=self.is_beside_job(claim),
        )
        if even_if_same or rivals != claim.rivals:
            claim.rivals = rivals
            claim.observer.note_rivals(rivals)

    def _let_higher_claims_try_again(self, claim: Claim) -> None:
        """Secrets come back together, and the first policy to notice must not win by that."""
        for higher in self.higher_claims(claim):
            higher.note(AccessResult.SECRET_MAY_BE_BACK)

    # Questions about whole policies

    def sharing(self, claim: Claim) -> list[Claim]:
        """The other claims that are, or may turn out to be, for some of the same objects."""
        others = self._sharing[claim] if claim in self._sharing else self._may_share(claim)
        return [
            other
            for other in others
            if other.location == claim.location or None in (other.location, claim.location)
        ]

    def _may_share(self, claim: Claim) -> list[Claim]:
        others = self._all.get(claim.bucket_name, ())
        return [other for other in others if claim.rulebook.may_share_objects(other.rulebook)]

    def higher_claims(self, claim: Claim) -> list[Claim]:
        """The claims that outrank this one on objects that it may select, highest first."""
        if not claim.policy.spec.writes:
            return []
        writing = (other for other in self.sharing(claim) if other.policy.spec.writes)
        higher = (other for other in writing if other.place < claim.place)
        return sorted(higher, key=lambda other: other.place)

    def rivals(self, claim: Claim) -> list[Claim]:
        """The other claims that write to what is, or may turn out to be, the same bucket."""
        return [
            other
            for other in self._writing.get(claim.bucket_name, ())
            if other is not claim and other.location in (None, claim.location)
        ]

    def is_beside_job(self, claim: Claim) -> bool:
        """Whether another policy's Job may be writing some of this one's objects."""
        return any(other.delegated and other.policy.spec.writes for other in self.sharing(claim))

    def is_alone(self, claim: Claim) -> bool:
        """Whether no other policy writes to the bucket, as is usual."""
        claims = self._writing.get(claim.bucket_name)
        return not claims or (len(claims) == 1 and claims[0] is claim)

    # Questions about one key

    def higher_policies(
        self, claim: Claim, key: str, size: int | None, intent: Intent
    ) -> list[tuple[Claim, Intent]]:
        """The policies that the claim's decision on this object must heed, highest first."""
        active = self._active_on_key(claim, key, size)
        return [active[n] for n in related_policies(intent, [theirs for _, theirs in active])]

    async def await_untried_rivals(
        self, claim: Claim, key: str, size: int | None, intent: Intent
    ) -> None:
        """Waits for the first try of each higher policy that may dispute this very object."""
        higher = self._higher_on_key(claim, key, size)
        if all(rival.known.is_set() for rival, _ in higher):
            return
        for position in related_policies(intent, [theirs for _, theirs in higher]):
            rival, theirs = higher[position]
            if intent.settle or theirs.settle or intent.disputes(theirs):
                await rival.known.wait()

    def context(self, claim: Claim, key: str, size: int | None) -> str:
        """A digest of the higher policies on this key. A cached outcome holds only under it."""
        if self.is_alone(claim):
            return ""
        active = self._active_on_key(claim, key, size)
        return "".join(rival.policy.spec.basis for rival, _ in active)

    def is_written_elsewhere(self, claim: Claim, key: str, size: int) -> bool:
        """Whether another policy's Job selects this object."""
        return any(
            rival.delegated and rival.rulebook.intent(key, size) is not None
            for rival in self.rivals(claim)
        )

    def _active_on_key(
        self, claim: Claim, key: str, size: int | None
    ) -> list[tuple[Claim, Intent]]:
        higher = self._higher_on_key(claim, key, size)
        return [(rival, theirs) for rival, theirs in higher if rival.may_be_active]

    def _higher_on_key(
        self, claim: Claim, key: str, size: int | None
    ) -> list[tuple[Claim, Intent]]:
        if claim.policy.spec.mode == "Audit":  # An audit reports drift, whoever owns the field.
            return []
        return [
            (rival, theirs)
            for rival in self._writing.get(claim.bucket_name, ())
            if rival.place < claim.place
            and rival.location in (None, claim.location)
            and (theirs := rival.rulebook.intent(key, size))
        ]

    # Writing

    def lock(self, claim: Claim, key: str) -> KeyLock:
        """The lock that a policy holds from its read of an object until its write is verified."""
        return KeyLock(self._locks, (claim.location, key))

    async def await_current_locks(self, claim: Claim) -> None:
        """Waits until the objects that are being worked on in the claim's bucket are done."""
        for (location, _), lock in list(self._locks.items()):
            if location == claim.location:
                await lock.await_release()

    def announce_write(self, claim: Claim, key: str | None) -> list[RivalObserver]:
        """Tells the other policies that select the key, and returns their observers.

        None stands for a Job, which may write any key. `review` tells the observers of that.
        """
        observers = []
        for other in self.sharing(claim):
            if key is not None and not other.rulebook.selects(key):
                continue
            other.forget_in_released_cache(key)
            if other.observer:
                observers.append(other.observer)
                if key is not None:
                    other.observer.note_rival_write(key)
        return observers

    async def before_write(self, claim: Claim, key: str | None) -> bool:
        """Announces a write in a way that outlasts a crash. Returns True if that took a save."""
        observers = self.announce_write(claim, key)
        return any([await observer.persist_pending_keys() for observer in observers])
