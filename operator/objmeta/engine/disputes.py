"""Which fields a policy must leave to those that outrank it. Pure."""

from collections.abc import Sequence

from objmeta.policy.fields import Fields, with_changes
from objmeta.policy.intent import Intent

_TURNS = 8


def disputed(ours: Intent, elders: Sequence[Intent]) -> dict[str, int]:
    """By field, the elder that has it. Conditions are taken to hold."""
    lost: dict[str, int] = {}
    for position, theirs in enumerate(elders):
        for name in ours.disputes(theirs):
            if not any(each.names(name) for each in elders[:position]):
                lost[name] = position
    return lost


def disputed_in(
    ours: Intent, elders: Sequence[Intent], fields: Fields, now: float
) -> dict[str, int]:
    """For one object. An elder's conditions are tried on what our write would leave."""
    if not (ours.settle or any(theirs.settle for theirs in elders)):
        return disputed(ours, elders)
    settled = ours.settled(fields, now)
    lost: dict[str, int] = {}
    while True:
        changes = [change for change in settled.drift(fields, now) if change.field not in lost]
        written = with_changes(fields, changes)
        found = disputed(settled, [theirs.settled(written, now) for theirs in elders])
        if found.keys() <= lost.keys():
            break
        lost |= found
    # Each may keep to its own fields, and still wake the other's conditions for ever.
    for _ in range(_TURNS):
        before, last = written, 0
        for position, theirs in enumerate(elders):
            if answer := theirs.drift(written, now):
                written, last = with_changes(written, answer), position
        again = ours.settled(written, now)
        taken = lost | disputed(again, [theirs.settled(written, now) for theirs in elders])
        reply = [change for change in again.drift(written, now) if change.field not in taken]
        if written == before or not reply:
            return lost
        written = with_changes(written, reply)
    return {change.field: last for change in changes} | lost
