"""Tells a person what a write did to an object, with the values to restore it by."""

from objmeta.engine.verdict import Ruling, Verdict
from objmeta.stores.protocol import ObjectState


def describe_loss(verdict: Verdict, mended: ObjectState) -> str:
    """`mended` is the object after the verdict's repairs were tried."""
    if verdict.ruling is Ruling.OVERWROTE:
        message = (
            f"the copy has other content than was read ({verdict.damage}): the store damaged it, "
            "or ignored the condition and gave the old metadata to a new upload"
        )
        if verdict.repairs:
            message += "; it still has the old ACL" if mended.is_shared else "; it was made private"
        return message
    effects = verdict.side_effects
    parts = [f"the write damaged the content: {verdict.damage}"] if verdict.damage else []
    if effects:
        were = (
            f"{name} (was {'absent' if was is None else repr(was)})" for name, was, _ in effects
        )
        parts.append(f"after the write, other fields differ too: {', '.join(were)}")
    if restored := [name for name, was, _ in effects if mended.values.get(name) == was]:
        parts.append(f"put back: {', '.join(restored)}")
    return "; ".join(parts)
