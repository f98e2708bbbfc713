"""Judges what a write did, from the edit, the store's answer, and the reads before and after.

Nothing here sends a request or changes any state.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

from objmeta.policy.fields import TAGS, Change
from objmeta.policy.intent import same_value
from objmeta.policy.providers import Provider
from objmeta.stores.errors import StoreError, TransientError
from objmeta.stores.protocol import Edit, ObjectState, Receipt

_NEW_ETAG = "its ETag has changed"


class Ruling(Enum):
    """What a write did to the object."""

    DONE = auto()
    GO_ON = auto()  # The edit needs its next step, or the same step again.
    REFUSED = auto()  # The store refused the write, and nothing has changed.
    NO_EFFECT = auto()  # The store accepted the write, but did not make the changes.
    RACED = auto()  # An upload replaced the object meanwhile.
    # The write dropped only what this server is known to drop, and a call can put it back.
    DROPPED = auto()
    HARMED = auto()  # The write damaged the content, or changed fields outside the edit.
    OVERWROTE = auto()  # Our copy has other content: that of an upload, or damaged bytes.


@dataclass(frozen=True)
class Verdict:
    """The ruling on one write, with the evidence for it and the repairs that it calls for."""

    ruling: Ruling
    remaining: tuple[Change, ...] = ()  # The edit's changes that the second read does not show.
    side_effects: tuple[Change, ...] = ()  # Unintended changes, from the old value to the new.
    damage: str | None = None  # A description of the damage to the content, if there is any.
    repairs: tuple[Change, ...] = ()  # The changes by which separate calls can repair the harm.


class NotSentError(TransientError):
    """Stands for the answer to a write that was put off, so the object is only read again."""


def judge(
    edit: Edit, answer: Receipt | StoreError, after: ObjectState, provider: Provider
) -> Verdict:
    """Compares the reads before and after a write, whatever the store answered.

    A receipt proves nothing, and a call that answers with an error may have done half its work.
    """
    before = edit.state
    shown = after.values
    receipt = answer if isinstance(answer, Receipt) else None
    remaining = tuple(
        Change(field, shown.get(field), wanted)
        for field, _, wanted in edit.changes
        if not same_value(field, shown.get(field), wanted, provider)
    )
    advanced = len(remaining) < len(edit.changes)
    damage = _damage(before, after)

    if after.etag != before.etag:
        if not _is_our_copy(edit, answer, after, remaining):
            if not remaining and _bears_our_change(edit, answer, after, provider):
                # The object may still be somebody else's upload, so its ACL is left alone.
                return Verdict(Ruling.OVERWROTE, damage=damage or _NEW_ETAG)
            return Verdict(Ruling.RACED, remaining)
        should_stay = before.etag_is_digest and not (edit.lessons.renews_etag or edit.in_parts)
        if damage or (should_stay and not _is_read_whole(before, after)):
            return _overwrote(before, after, remaining, damage)
    if receipt and receipt.overtaken:
        return Verdict(Ruling.RACED, remaining)

    effects = side_effects(edit, after, provider)
    if not receipt:
        effects = tuple(sorted([*effects, *_dropped_midway(edit, remaining, provider)]))
        # If a failed call shows only new values that are not ours, somebody else wrote them.
        # A store writes the tags first and in a call of their own, so only they can be lost.
        affected_prefix = TAGS if edit.touches_tags() else ""
        has_done_work = advanced or any(
            effect.field.startswith(affected_prefix) and is_drop(effect, provider)
            for effect in effects
        )
        if isinstance(answer, NotSentError) or not has_done_work:
            effects = ()
    is_superseded = _is_superseded(edit, receipt, after, advanced)
    if is_superseded and (effects or damage):
        return Verdict(Ruling.RACED, remaining)
    if effects or damage:
        verdict = _harmed(before, remaining, effects, damage, advanced)
        if receipt or verdict.ruling is Ruling.DROPPED:
            return verdict
        return replace(verdict, repairs=_repairs_after_error(edit, after, verdict, provider))
    if not remaining:
        return Verdict(Ruling.DONE)
    if isinstance(answer, TransientError) or (receipt and advanced and not receipt.complete):
        return Verdict(Ruling.GO_ON, remaining)
    if receipt:
        return Verdict(Ruling.NO_EFFECT, remaining)
    return Verdict(Ruling.RACED if is_superseded else Ruling.REFUSED, remaining)


def _is_our_copy(
    edit: Edit, answer: Receipt | StoreError, after: ObjectState, remaining: tuple[Change, ...]
) -> bool:
    """Whether the object's new ETag comes from our copy, and not from an upload."""
    if isinstance(answer, Receipt) and answer.etag != "":
        return after.etag == answer.etag
    # When a copy's reply is lost or names no ETag, it is known only by the changes that it bears.
    return edit.is_copy and may_have_landed(answer) and not remaining


def _bears_our_change(
    edit: Edit, answer: Receipt | StoreError, after: ObjectState, provider: Provider
) -> bool:
    """Whether new content that shows all our changes came from our copy, whatever the reply was."""
    if not edit.is_copy or isinstance(answer, NotSentError):
        return False
    if isinstance(answer, Receipt) and answer.version and after.version:
        return after.version == answer.version
    # Any new upload lacks what we removed. Only our copy also has all the other fields.
    sets_a_value = any(change.after is not None for change in edit.changes)
    has_landed = sets_a_value and may_have_landed(answer)
    return has_landed or not side_effects(edit, after, provider)


def may_have_landed(answer: Receipt | StoreError) -> bool:
    """Whether the store may have made the write: it was sent, and not clearly refused."""
    return isinstance(answer, Receipt | TransientError) and not isinstance(answer, NotSentError)


def _dropped_midway(edit: Edit, remaining: tuple[Change, ...], provider: Provider) -> list[Change]:
    """Returns the fields that have lost their old value without getting the new one."""
    old = edit.state.values
    gone = (Change(name, old.get(name), shown) for name, shown, _ in remaining)
    return [
        change for change in gone if change.before != change.after and is_drop(change, provider)
    ]


def is_drop(effect: Change, provider: Provider) -> bool:
    """Whether the change took a field from having a value to having none."""
    name, was, now = effect
    return not same_value(name, was, None, provider) and same_value(name, now, None, provider)


def _repairs_after_error(
    edit: Edit, after: ObjectState, found: Verdict, provider: Provider
) -> tuple[Change, ...]:
    """Returns the changes that restore the first read, after a call that did half its work.

    Our own changes are taken back too, as they may be what the store had no room for.
    """
    before = edit.state
    has_advanced = len(found.remaining) < len(edit.changes)
    only_dropped = all(is_drop(effect, provider) for effect in found.side_effects)
    if found.damage or not (has_advanced or only_dropped):
        return found.repairs  # New values that are not ours show that somebody else has written.
    names = sorted(before.fields.keys() | after.fields.keys())
    fields = (Change(name, after.fields.get(name), before.fields.get(name)) for name in names)
    differing = [change for change in fields if change.before != change.after]
    return (*differing, *(repair for repair in found.repairs if repair not in differing))


def _is_superseded(edit: Edit, receipt: Receipt | None, after: ObjectState, advanced: bool) -> bool:
    """Whether somebody else has made a newer version of the object.

    An upload of the same bytes keeps the ETag, so only the version reveals it.
    """
    if receipt and receipt.version and after.version:
        return after.version != receipt.version
    # Not every server says which version a copy made.
    return after.version != edit.state.version and not (edit.is_copy and advanced)


def _is_read_whole(before: ObjectState, after: ObjectState) -> bool:
    return all(state.sample and state.sample.is_whole for state in (before, after))


def _damage(before: ObjectState, after: ObjectState) -> str | None:
    """Describes how the content differs between the two reads, or returns None."""
    if after.size != before.size:
        return f"it has {after.size:,} bytes, and had {before.size:,}"
    if any(after.checksums.get(name, value) != value for name, value in before.checksums.items()):
        return "its stored checksum has changed"
    if not (before.sample and after.sample):
        return None
    if after.sample.digest != before.sample.digest:
        return "its bytes differ" if after.sample.digest else "it can no longer be downloaded"
    if after.sample.wrong_checksums - before.sample.wrong_checksums:
        return "the checksum that the store now holds for it is wrong"
    return None


def _overwrote(
    before: ObjectState, after: ObjectState, remaining: tuple[Change, ...], damage: str | None
) -> Verdict:
    """Builds the verdict on a copy whose content is not the one that was read."""
    # The copy may have given the old ACL to another upload, which the old object's readers were
    # never meant to see. The repairs therefore withdraw the grants.
    looks_the_same = before.sample and not damage
    withdrawn = after.grants if after.is_shared and not looks_the_same else ()
    return Verdict(
        Ruling.OVERWROTE,
        remaining,
        damage=damage or _NEW_ETAG,
        repairs=tuple(Change(name, after.kept[name], None) for name in withdrawn),
    )


def _harmed(
    before: ObjectState,
    remaining: tuple[Change, ...],
    effects: tuple[Change, ...],
    damage: str | None,
    advanced: bool,
) -> Verdict:
    """Builds the verdict on a write with side effects or damage: DROPPED if that was expected."""
    is_expected = not damage and all(
        effect.field.startswith(before.fragile) and effect.after is None for effect in effects
    )
    # If none of our changes shows, the object may be somebody else's upload, so it is repaired only
    # if the loss was expected.
    repairs = tuple(
        Change(field, now, was)
        for field, was, now in effects
        if field.startswith(before.restorable) and (advanced or is_expected)
    )
    return Verdict(
        Ruling.DROPPED if is_expected else Ruling.HARMED, remaining, effects, damage, repairs
    )


def side_effects(edit: Edit, after: ObjectState, provider: Provider) -> tuple[Change, ...]:
    """Returns the fields outside the edit that were lost, altered or gained."""
    changed = {change.field for change in edit.changes}
    old, new = edit.state.values, after.values
    return tuple(
        Change(name, old.get(name), new.get(name))
        for name in sorted((old.keys() | new.keys()) - changed)
        if new.get(name) != old.get(name)
        and not name.startswith(after.unreadable)
        and not _is_noise(edit, name, new.get(name))
        and (name in old or (new[name] and not same_value(name, new[name], None, provider)))
    )


def _is_noise(edit: Edit, name: str, now: str | None) -> bool:
    """Whether a difference is harmless, such as a time that moves forward by itself."""
    before = edit.state
    if name in before.advancing:
        return now is not None and now > before.kept.get(name, "")
    # An unknown header may change if it only echoed a value that the edit has replaced.
    return name in before.unknown_headers and any(
        before.headers[name] == change.before for change in edit.changes
    )


def describe_loss(verdict: Verdict, mended: ObjectState) -> str:
    """Describes the harm for the user. `mended` is the object after the repairs were tried."""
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
