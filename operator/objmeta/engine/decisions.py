"""What a policy wants of an object that has been read, less what it must leave to others."""

import time

from objmeta.engine.claims import Claim, Claims
from objmeta.engine.fixer import Decision
from objmeta.engine.outcomes import DEFERRED
from objmeta.policy.intent import Intent
from objmeta.stores.protocol import NO_EXTRAS, WITH_TAGS, ObjectState

UNSTABLE = "Unstable"


class Subject:
    """An object as it was last seen: in the listing, and then in each read."""

    __slots__ = ("extras", "intent", "size")

    def __init__(self, size: int | None, intent: Intent) -> None:
        self.see(size, intent)

    def see(self, size: int | None, intent: Intent) -> None:
        self.size, self.intent = size, intent
        self.extras = WITH_TAGS if intent.names_tags else NO_EXTRAS


def decide(claims: Claims, claim: Claim, subject: Subject, state: ObjectState) -> Decision | None:
    """None if, with the size that it turns out to have, the object is not selected."""
    if state.size != subject.size:
        if (resized := claim.rulebook.intent(state.entry.key, state.size)) is None:
            return None
        subject.see(state.size, resized)
    intent, now = subject.intent, time.time()
    settled = intent.settled(state.fields, now)
    decision = Decision(settled.drift(state.fields, now), settled.names, subject.extras)
    if settled.unstable:
        names = ", ".join(sorted(settled.unstable))
        message = f"the rules change {names} round and round; objmeta inspect shows which"
        decision.withhold(set(), UNSTABLE, message)
    if not claims.is_alone(claim):
        _give_way(claims, claim, decision, intent, state)
    return decision


def _give_way(
    claims: Claims, claim: Claim, decision: Decision, intent: Intent, state: ObjectState
) -> None:
    key, size = state.entry.key, state.size
    if claims.elders_consult_tags(claim, key, size):
        decision.extras |= WITH_TAGS
    if disputes := claims.disputes(claim, key, size, intent, state.fields):
        owners = dict.fromkeys(elder.described_to(claim) for elder in disputes.values())
        message = f"{', '.join(sorted(disputes))} is set otherwise by {' and '.join(owners)}"
        decision.withhold(set(disputes), "Conflict", message)
    writes = decision.changes and claim.policy.spec.mode == "Enforce"
    if writes and claims.is_written_elsewhere(claim, key, size):
        message = "another policy's Job is editing these objects; they wait until it is done"
        decision.withhold({change.field for change in decision.changes}, DEFERRED, message)
