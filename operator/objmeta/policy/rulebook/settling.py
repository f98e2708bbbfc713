"""Runs one policy's rules on their own result, until the result stands still.

Rules that look at the object need this, since what one rule writes can make another apply.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from objmeta.policy.fields import Change, Fields, with_changes
from objmeta.policy.intent import Intent
from objmeta.policy.moves import KeptSource, Trace, lost_values
from objmeta.policy.rulebook.kept_sources import explain_kept_source
from objmeta.policy.rulebook.rules import CompiledRule, RuleCondition
from objmeta.policy.rulebook.tracing import Tracer


class Round(NamedTuple):
    """One run through all the rules."""

    intent: Intent  # its `rules` are those that applied
    changes: list[Change]
    # For each rule that did not apply: the first condition that failed, and the value it saw.
    obstacles: dict[int, tuple[RuleCondition, str | None]]


@dataclass(frozen=True, slots=True)
class _Run:
    """As many rounds as it took to come to rest, or to show that the rules never do."""

    rounds: list[Round]
    end: Fields
    trace: Trace
    kept_sources: tuple[KeptSource, ...] = ()

    @property
    def is_at_rest(self) -> bool:
        return not self.rounds[-1].changes


class Settler:
    """Settles the rules that match one key.

    `replaced` is what the policy's directive would delete if no rule named it.
    """

    def __init__(self, key: str, rules: Sequence[CompiledRule], replaced: Intent) -> None:
        self._key = key
        self._rules = rules
        self._replaced = replaced
        self.consulted = frozenset().union(*(rule.consulted for rule in rules))
        self.sources = tuple(pair for rule in rules for pair in rule.sources)
        self.reads_content = any(rule.reads_content for rule in rules)

    def settle(self, fields: Fields, now: float) -> Intent:
        """What the rules want of an object with these fields, once they have come to rest."""
        run = self._run_to_the_end(fields, now)
        provider = self._replaced.provider
        last = run.rounds[-1]
        if not run.is_at_rest:
            changing = frozenset(change.field for change in last.changes)
            return Intent(provider, unstable=changing, trace=run.trace)
        changed = {
            name: run.end.get(name)
            for name in {*fields, *run.end}
            if run.end.get(name) != fields.get(name)
        }
        faults = _faults_in(run.rounds)
        # A value that is made from itself grows until it is too long.
        self_made = {target for target, source in run.rounds[0].intent.sources if target == source}
        if grown := self_made & faults.keys() & changed.keys():
            return Intent(provider, unstable=frozenset(grown), trace=run.trace)
        return Intent(
            provider,
            last.intent.wanted | changed,
            last.intent.swept,
            withheld=tuple(faults.items()),
            sources=tuple({pair for each in run.rounds for pair in each.intent.sources}),
            spared=frozenset(kept.field for kept in run.kept_sources),
            kept_sources=run.kept_sources,
            trace=run.trace,
        )

    def rounds(self, fields: Fields, now: float) -> list[Round]:
        """The rounds that `settle` takes. The last has no changes, unless the rules go round."""
        return self._run_to_the_end(fields, now).rounds

    def may_remove(self, name: str) -> bool:
        """Whether a rule or the directive would remove the field, if every condition held."""
        naming = [wants for wants in self._wants_by_rule.values() if wants.names(name)]
        if not naming:
            return self._replaced.names(name)
        return any(wants.wanted.get(name) is None for wants in naming)

    @cached_property
    def _wants_by_rule(self) -> dict[int, Intent]:
        return {rule.index: rule.alone(self._key) for rule in self._rules}

    def _run_to_the_end(self, fields: Fields, now: float) -> _Run:
        """Runs the rules without loss, and again on the result for as long as that gets further.

        A kept source may reach its target in a later run, and can then be removed in the same edit.
        """
        run = self._run_without_loss(fields, now)
        for _ in self.sources:
            if not (run.kept_sources and run.is_at_rest) or run.end == fields:
                break
            later = self._run_without_loss(run.end, now)
            trace = run.trace | later.trace
            goes_further = later.is_at_rest and later.end != run.end
            if not goes_further or lost_values(fields, later.end, trace):
                break
            run = replace(later, rounds=run.rounds + later.rounds, trace=trace)
        return run

    def _run_without_loss(self, fields: Fields, now: float) -> _Run:
        """Keeps each source whose value would be lost, and runs the rules again with it there."""
        kept: dict[str, KeptSource] = {}
        while True:
            run = self._run(fields, now, kept)
            lost = lost_values(fields, run.end, run.trace) if run.is_at_rest else []
            if not lost:
                return replace(run, kept_sources=tuple(kept.values())) if kept else run
            indexes = (index for each in run.rounds for index in each.intent.rules)
            applied = [(index, self._wants_by_rule[index]) for index in indexes]
            for name in lost:
                kept[name] = explain_kept_source(name, fields[name], run.trace.copies, applied)

    def _run(self, fields: Fields, now: float, kept: Collection[str]) -> _Run:
        tracer = Tracer(fields, {source for _, source in self.sources})
        rounds = [self._round(fields, now, kept, tracer)]
        seen = [fields]
        # Rules in the worst order take a round each. Many more rounds mean that a value keeps
        # growing, which is treated like a loop.
        while rounds[-1].changes and len(rounds) <= 2 * len(self._rules) + 2:
            fields = with_changes(fields, rounds[-1].changes)
            if fields in seen:
                break
            seen.append(fields)
            rounds.append(self._round(fields, now, kept, tracer))
        return _Run(rounds, fields, tracer.trace())

    def _round(self, fields: Fields, now: float, kept: Collection[str], tracer: Tracer) -> Round:
        intent = Intent(self._replaced.provider)
        obstacles = {}
        for rule in self._rules:
            tested = {}
            for condition in rule.conditions:
                value = intent.outcome(condition.field, fields, now)
                if not condition.holds(value):
                    obstacles[rule.index] = condition, value
                    break
                if condition.part == "where":
                    tested[condition.field] = value
            else:
                copies = rule.apply_to(intent, self._key, fields, now)
                intent.rules.append(rule.index)
                tracer.note_rule(copies, tested, lambda name: intent.outcome(name, fields, now))
        for name in self._deleted_by_directive(fields):
            if not intent.names(name):
                intent.wanted[name] = None
        for name in kept:
            intent.wanted[name] = fields[name]
        return Round(intent, intent.drift(fields, now), obstacles)

    def _deleted_by_directive(self, fields: Fields) -> list[str]:
        """Returns the fields that REPLACE deletes: those that no rule for this key names.

        Even a rule that does not apply spares its fields. Its condition may no longer hold, or its
        source be gone, because it has done its work, and that work must stay.
        """
        return [
            name
            for name in {*fields, *self._replaced.wanted}
            if self._replaced.names(name)
            and not any(wants.names(name) for wants in self._wants_by_rule.values())
        ]


def _faults_in(rounds: Sequence[Round]) -> dict[str, str]:
    """The fields whose value was invalid in the last round that named them, with the cause."""
    faults: dict[str, str] = {}
    for each in rounds:
        faults = {name: fault for name, fault in faults.items() if not each.intent.names(name)}
        faults.update(each.intent.withheld)
    return faults
