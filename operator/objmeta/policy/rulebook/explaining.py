"""Says why each rule does or does not apply to one object."""

from collections.abc import Iterator
from typing import NamedTuple

from objmeta.policy.fields import Fields
from objmeta.policy.hashed import is_hashed
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.rulebook.rules import CompiledRule
from objmeta.policy.rulebook.settling import Round


class Explanation(NamedTuple):
    rule: CompiledRule
    applies: bool
    why: str


def explain(
    rulebook: Rulebook, key: str, size: int, fields: Fields, now: float
) -> Iterator[Explanation]:
    """Yields an explanation for every rule of the policy, in order."""
    matching = [rule.index for rule in rulebook.matching(key, size)]
    settler = rulebook.settler(key, matching)
    rounds = settler.rounds(fields, now) if settler else []
    for rule in rulebook.rules:
        if not rulebook.selects(key):
            yield Explanation(rule, False, "the policy does not select this key")
        elif rule.index not in matching:
            yield Explanation(rule, False, _mismatch(rule, key, size))
        elif rule.conditions:
            yield _by_conditions(rule, rounds)
        else:
            has_match = rulebook.spec.rules[rule.index].match
            yield Explanation(
                rule, True, "the key and size match" if has_match else "it has no match"
            )


def _mismatch(rule: CompiledRule, key: str, size: int) -> str:
    keys = rule.keys
    if keys.include and not keys.include.matches(key):
        return "no glob of include matches the key"
    if keys.regex and not keys.regex.matches(key):
        return "regex is not found in the key"
    if keys.hashed is not None and is_hashed(key) != keys.hashed:
        return f"its name has {'no' if keys.hashed else 'a'} content hash"
    if keys.exclude and keys.exclude.matches(key):
        return "a glob of exclude matches the key"
    return f"its size, {size:,}, is {'under minSize' if size < rule.min_size else 'over maxSize'}"


def _by_conditions(rule: CompiledRule, rounds: list[Round]) -> Explanation:
    if rule.index not in rounds[0].obstacles:
        return Explanation(rule, True, "the key, size and fields match")
    if any(rule.index not in each.obstacles for each in rounds):
        return Explanation(rule, True, "the fields match once the other rules have changed them")
    condition, value = rounds[0].obstacles[rule.index]
    shown = "absent" if value is None else f'"{value}"'
    verb = "does not match" if condition.part == "where" else "matches"
    why = f'{condition.part}: {condition.field} is {shown} here, which {verb} "{condition.pattern}"'
    return Explanation(rule, False, why)
