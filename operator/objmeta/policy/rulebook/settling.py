"""Runs rules that look at the object on their own result, until it stands still."""

from collections.abc import Sequence
from typing import NamedTuple

from objmeta.policy.fields import Change, Fields, with_changes
from objmeta.policy.intent import Intent
from objmeta.policy.rulebook.rules import CompiledRule, Condition


class Round(NamedTuple):
    intent: Intent  # its `rules` are those that applied
    changes: list[Change]
    # For each rule that did not apply: the first condition that failed, and the value it saw.
    obstacles: dict[int, tuple[Condition, str | None]]


class Settler:
    """For one key. `replaced` is what the directive would delete if no rule named it."""

    def __init__(self, key: str, rules: Sequence[CompiledRule], replaced: Intent) -> None:
        self._key = key
        self._rules = rules
        self._replaced = replaced
        self.consulted = frozenset().union(*(rule.consulted for rule in rules))
        self.reads_content = any(rule.reads_content for rule in rules)

    def settle(self, fields: Fields, now: float) -> Intent:
        rounds = self.rounds(fields, now)
        last, provider = rounds[-1], self._replaced.provider
        if last.changes:
            return Intent(provider, unstable=frozenset(change.field for change in last.changes))
        result = with_changes(fields, [change for each in rounds for change in each.changes])
        changed = {n: result.get(n) for n in {*fields, *result} if result.get(n) != fields.get(n)}
        withheld = last.intent.withheld
        # A value that is made from itself grows until it is too long.
        if grown := {n for n, _ in withheld if (n, n) in rounds[0].intent.sources} & changed.keys():
            return Intent(provider, unstable=frozenset(grown))
        settled = Intent(provider, last.intent.wanted | changed, last.intent.swept)
        settled.withheld = tuple(each for each in withheld if each[0] not in changed)
        settled.sources = tuple({pair for each in rounds for pair in each.intent.sources})
        return settled

    def rounds(self, fields: Fields, now: float) -> list[Round]:
        """The last has no changes, unless the rules go round."""
        rounds, seen = [self._round(fields, now)], [fields]
        # Rules in the worst order take a round each. More is a counter, which is as bad as a loop.
        while rounds[-1].changes and len(rounds) <= 2 * len(self._rules) + 2:
            if (fields := with_changes(fields, rounds[-1].changes)) in seen:
                break
            seen.append(fields)
            rounds.append(self._round(fields, now))
        return rounds

    def _round(self, fields: Fields, now: float) -> Round:
        intent, obstacles = Intent(self._replaced.provider), {}
        for rule in self._rules:
            for condition in rule.conditions:
                if not condition.holds(value := intent.outcome(condition.field, fields, now)):
                    obstacles[rule.index] = condition, value
                    break
            else:
                rule.apply_to(intent, self._key, fields, now)
                intent.rules.append(rule.index)
        if doomed := [
            name for name in {*fields, *self._replaced.wanted} if self._replaced.names(name)
        ]:
            # A rule whose condition no longer holds has done its work, which must stay.
            # So has one whose source is gone.
            idle = [rule.alone(self._key) for rule in self._rules if rule.needs_object]
            for name in doomed:
                if not (name in intent.spared or any(each.names(name) for each in (intent, *idle))):
                    intent.wanted[name] = None
        return Round(intent, intent.drift(fields, now), obstacles)
