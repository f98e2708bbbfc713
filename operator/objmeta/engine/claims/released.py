"""Names that earlier releases had. They keep programs working, and objmeta uses none of them."""

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from objmeta.engine.claims.claim_state import AccessResult, ClaimState
from objmeta.engine.claims.observer import RivalObserver, Rivals
from objmeta.policy.decision import decide
from objmeta.policy.fields import TAGS, Fields
from objmeta.policy.intent import Intent
from objmeta.policy.models import Policy

if TYPE_CHECKING:
    from objmeta.engine.claims.claim import Claim
    from objmeta.engine.memory import ObjectCache


class RivalWrites(NamedTuple):
    key: str


class RivalsChanged(NamedTuple):
    elders: frozenset[str] = frozenset()
    holders: frozenset[str] = frozenset()
    is_beside_job: bool = False


class Owner(Protocol):
    """The released form of `RivalObserver`."""

    def send(self, event: RivalWrites | RivalsChanged) -> None: ...

    async def secure(self) -> bool: ...


class _OwnerAsObserver:
    def __init__(self, owner: Owner) -> None:
        self.owner = owner

    def note_rivals(self, rivals: Rivals) -> None:
        self.owner.send(RivalsChanged(*rivals))

    def note_rival_write(self, key: str) -> None:
        self.owner.send(RivalWrites(key))

    async def persist_pending_keys(self) -> bool:
        return await self.owner.secure()

    secure = persist_pending_keys


class ReleasedClaimNames:
    """The base of `Claim`."""

    observer: RivalObserver | None
    verified: "ObjectCache | None" = None  # A program may give a cache that has no observer.

    def forget_in_released_cache(self, key: str | None) -> None:
        if self.verified is None:
            return
        if key is None:
            self.verified.clear()
        else:
            self.verified.forget_key(key)

    @property
    def standing(self: Any) -> ClaimState:
        return ClaimState(*self.state)

    @property
    def told(self: Any) -> RivalsChanged:
        return RivalsChanged(*self.rivals)

    @property
    def owner(self: Any) -> Owner | None:
        return self.observer.owner if isinstance(self.observer, _OwnerAsObserver) else None

    @owner.setter
    def owner(self: Any, owner: Owner | None) -> None:
        self.observer = _OwnerAsObserver(owner) if owner else None

    def stand(self: Any, standing: ClaimState) -> None:
        self.set_state(standing)

    def decide(self: Any, *, holds: bool) -> None:
        self.set_state(ClaimState(holds))

    def presume(self: Any, *, holds: bool) -> None:
        self.note(AccessResult.READ if holds else AccessResult.INCONCLUSIVE)


class ReleasedRegistryNames:
    """The base of `Claims`."""

    def add_elders(self: Any, elders: Iterable[tuple[Policy, str | None]]) -> int:
        return int(self.add_external(elders))

    def elders(self: Any, claim: "Claim") -> "list[Claim]":
        return list(self.higher_claims(claim))

    async def await_elders(
        self: Any, claim: "Claim", key: str, size: int | None, intent: Intent
    ) -> None:
        await self.await_untried_rivals(claim, key, size, intent)

    def intents_of_elders(self: Any, claim: "Claim", key: str, size: int | None) -> list[Intent]:
        return [theirs for _, theirs in self._active_on_key(claim, key, size)]

    def elders_consult_tags(self: Any, claim: "Claim", key: str, size: int | None) -> bool:
        higher = self._higher_on_key(claim, key, size)
        return any(name.startswith(TAGS) for _, theirs in higher for name in theirs.consulted)

    def disputes(
        self: Any,
        claim: "Claim",
        key: str,
        size: int | None,
        intent: Intent,
        fields: Fields | None = None,
    ) -> "dict[str, Claim]":
        """The fields that are left to a higher policy. Without `fields`, every condition holds."""
        higher = self.higher_policies(claim, key, size, intent)
        if fields is None:
            return {
                name: rival
                for position, (rival, theirs) in enumerate(higher)
                for name in intent.disputes(theirs)
                if not any(above.names(name) for _, above in higher[:position])
            }
        decision = decide(fields, intent, [theirs for _, theirs in higher], time.time())
        return {name: higher[position][0] for name, position in decision.left_to.items()}
