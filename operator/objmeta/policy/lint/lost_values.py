"""Warns of moves that will be skipped as WouldLoseValue, by running rules on a made-up object."""

import re
from collections.abc import Iterator
from itertools import islice

from objmeta.policy.fields import CONTENT_TYPE, REDIRECT, group_of
from objmeta.policy.lint.slips import Slip
from objmeta.policy.reasons import WOULD_LOSE_VALUE
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.rulebook.rules import CompiledRule

_MOST_TRIALS = 50
_VALID_FOR = {CONTENT_TYPE: "made/up", REDIRECT: "/made-up"}
_PLAIN_PATTERN = re.compile(r"[^*?\[\]{}\\]+")


def lost_value_slips(rulebook: Rulebook) -> Iterator[Slip]:
    warned = set()
    for copier, other in islice(_pairs_that_may_meet(rulebook), _MOST_TRIALS):
        if copier.index in warned:
            continue
        if message := _loss_in_trial(rulebook, copier, other):
            warned.add(copier.index)
            yield Slip(f"rules[{copier.index}]", f"objects will be skipped as {message}")


def _pairs_that_may_meet(rulebook: Rulebook) -> Iterator[tuple[CompiledRule, CompiledRule]]:
    """Pairs each rule that copies with each rule, itself too, that changes a source or target."""
    for copier in rulebook.rules:
        fields = {name for pair in copier.sources for name in pair}
        for other in rulebook.rules:
            changes_one = any(n in other.outline or group_of(n) in other.sweeps for n in fields)
            sizes_meet = max(copier.min_size, other.min_size) <= min(
                copier.max_size, other.max_size
            )
            if changes_one and sizes_meet and copier.keys.may_overlap(other.keys):
                yield copier, other


def _loss_in_trial(rulebook: Rulebook, copier: CompiledRule, other: CompiledRule) -> str | None:
    """Returns the message for a source that `copier` would lose on a made-up object, or None.

    The trial runs the rules that are sure to match every key which both of these rules match.
    """
    scopes = [{}, _scope(rulebook, copier), _scope(rulebook, other)]
    indexes = [rule.index for rule in rulebook.rules if _scope(rulebook, rule) in scopes]
    fields = dict.fromkeys(rulebook.columns, "cell")
    for number, (target, source) in enumerate(copier.sources):
        fields[source] = _VALID_FOR.get(target, "made-up-") + str(number)
    for condition in (*other.conditions, *copier.conditions):
        if condition.part == "where" and _PLAIN_PATTERN.fullmatch(condition.pattern):
            fields[condition.field] = condition.pattern
    settler = rulebook.settler("key", indexes)
    assert settler
    settled = settler.settle(fields, 0)
    if settled.withheld:
        return None  # The made-up value was invalid, so the trial shows nothing.
    sources = {source for _, source in copier.sources}
    for kept in settled.kept_sources:
        if kept.field in sources:
            return f"{WOULD_LOSE_VALUE}, and {kept.message}"
    return None


def _scope(rulebook: Rulebook, rule: CompiledRule) -> dict[str, object]:
    """The part of a rule's match that goes by key and size."""
    match = rulebook.spec.rules[rule.index].match
    parts = match.as_json() if match else {}
    return {name: part for name, part in parts.items() if name not in ("where", "unless")}
