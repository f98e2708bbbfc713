"""A policy as the other policies on its bucket see it."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from objmeta.engine.claims.claim_state import AccessResult, ClaimState
from objmeta.engine.claims.observer import RivalObserver, Rivals
from objmeta.engine.claims.released import ReleasedClaimNames
from objmeta.policy.lint.warnings import Warnings
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import Rulebook


@dataclass(eq=False)
class Claim(ReleasedClaimNames):
    """A policy's claim to the fields that it names. It counts once its credentials have worked."""

    policy: Policy
    rank: tuple[str, ...]  # An older policy has a lower rank.
    location: str | None = None  # The bucket's address is known once a pass has located it.
    holds: bool = False  # This mirrors `state.is_active`, for programs that were released with it.
    # This event is set once the credentials have been tried.
    known: asyncio.Event = field(default_factory=asyncio.Event)
    # A delegated policy writes from a Job's pods, which this process's key locks do not reach.
    delegated: bool = False
    rulebook: Rulebook = field(init=False)
    # The lowest place wins a conflict. It is the rank, unless `priority` has swapped two places.
    place: tuple[str, ...] = field(init=False)
    state: ClaimState = field(init=False)
    observer: RivalObserver | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.rulebook = Rulebook(self.policy.spec)
        self.bucket_name = self.policy.spec.bucket.name
        self.place = self.rank
        self.state = ClaimState(self.holds if self.known.is_set() else None)
        self.rivals = Rivals()  # The observer was last told these.
        self.is_idle = asyncio.Event()  # It is set while no pass is under way or owed.
        self.is_idle.set()
        # `Claims.add` sets these two.
        self.on_change: Callable[[], None] = lambda: None
        self.on_secret_back: Callable[[], None] = lambda: None

    @classmethod
    def in_line(cls, policy: Policy, position: int, location: str | None = None) -> "Claim":
        """Makes a claim for one of several policies that are in order of precedence already."""
        return cls(policy, (f"{position:09}",), location)

    @cached_property
    def warnings(self) -> Warnings:
        return Warnings(self.rulebook)

    @property
    def may_be_active(self) -> bool:
        """An untried claim counts too, since its policy may have been edited just now."""
        return self.state.is_active is not False

    def note(self, evidence: AccessResult) -> None:
        """Called with what each attempt to use the bucket has shown of the credentials."""
        self.set_state(self.state.after(evidence, time.time()))

    def set_state(self, state: ClaimState) -> None:
        """This is the one place where a policy wins or loses its fields."""
        before = self.state
        self.state = state
        self.holds = bool(state.is_active)
        if state.is_active is not None:
            self.known.set()
        elif before.is_active is not None:
            self.known.clear()
        if before.secret_missing_since and not state.secret_missing_since:
            self.on_secret_back()
        if state.is_active != before.is_active:
            self.on_change()

    def described_to(self, other: "Claim") -> str:
        """Names this policy in a message to a lower one, without revealing another tenant's."""
        ours = self.policy
        theirs = other.policy
        if ours.metadata.namespace != theirs.metadata.namespace:
            return "an older policy in another namespace"
        is_higher = ours.spec.priority > theirs.spec.priority
        return f"the {'higher-priority' if is_higher else 'older'} policy {ours.metadata.name}"
