"""Foresees where an object ends up, by playing the policies' edits through on its fields.

Policies are numbered by their position, highest first. Each one lets the higher ones finish, and
never consults a lower one. So a policy decides the same for itself as a lower one foresees for it.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from objmeta.policy.decision.overlap import may_use
from objmeta.policy.decision.results import Objection
from objmeta.policy.decision.subsets import largest_part
from objmeta.policy.fields import Change, Fields, with_changes
from objmeta.policy.intent import Intent, same_value
from objmeta.policy.moves import NO_TRACE, Trace, lost_values
from objmeta.policy.reasons import CONFLICT, WOULD_LOSE_VALUE

# A policy and the higher ones may answer each other this often. More is taken for a loop.
_MOST_TURNS = 5
# These two bound the work for one object, however entangled its policies are.
_MOST_SETTLINGS = 3000
_MOST_NESTED_TURNS = 60

_SET_OTHERWISE = "is set otherwise by"
_OWNED = "is the target of a move by"
_ENDLESS = "would be changed again and again, in turn with"
_BLOCKS = "is left as it is, or else it would block the rules of"
_LOSES = "is left as it is, or else a value would be lost that is copied by"


class ForecastError(Exception):
    """The end cannot be foreseen: the edits go round, or there are too many to play through."""


class SoloResult(NamedTuple):
    """What one policy would make of some fields if it were alone."""

    settled: Intent
    changes: list[Change]
    end: Fields


class End(NamedTuple):
    """Where some policies come to rest, and what they do with stored values on the way."""

    fields: Fields
    trace: Trace = NO_TRACE


class Turn(NamedTuple):
    """What a policy does with fields on which the higher policies have no work left."""

    edit: list[Change]
    objections: list[Objection]
    end: End  # after this edit and all that follow from it


class Forecast:
    """Answers questions about one object and one list of policies, and remembers the answers."""

    def __init__(self, intents: Sequence[Intent], now: float) -> None:
        self._intents = intents
        self._now = now
        self._solo_results: dict[Hashable, SoloResult] = {}
        self._turns: dict[Hashable, Turn] = {}
        self._turns_under_way: set[Hashable] = set()

    def solo(self, policy: int, fields: Fields) -> SoloResult:
        """What the policy would make of these fields if it were alone."""
        key = policy, frozenset(fields.items())
        if key not in self._solo_results:
            if len(self._solo_results) == _MOST_SETTLINGS:
                raise ForecastError
            settled = self._intents[policy].settled(fields, self._now)
            changes = settled.drift(fields, self._now)
            self._solo_results[key] = SoloResult(settled, changes, with_changes(fields, changes))
        return self._solo_results[key]

    def end(self, policy: int, fields: Fields) -> End:
        """Where this policy and the higher ones come to rest."""
        trace = NO_TRACE
        for position in range(policy + 1):
            fields, later = self.turn(position, fields).end
            trace |= later
        return End(fields, trace)

    def turn(self, policy: int, fields: Fields) -> Turn:
        """What the policy does with these fields, on which the higher ones must be at rest."""
        key = policy, frozenset(fields.items())
        if key not in self._turns:
            if key in self._turns_under_way or len(self._turns_under_way) == _MOST_NESTED_TURNS:
                raise ForecastError
            self._turns_under_way.add(key)
            self._turns[key] = self._take_turn(policy, fields)
            self._turns_under_way.remove(key)
        return self._turns[key]

    def keeps_solo_end(self, policy: int, fields: Fields, part: Sequence[Change]) -> bool:
        """Whether the policy would still want the same end after writing only this part.

        It would not after writing a marker without what the marker stands for, or after removing
        a source without writing its target.
        """
        left = with_changes(fields, part)
        return self.solo(policy, left).end == self.solo(policy, fields).end

    def undone(self, policy: int, fields: Fields, part: Sequence[Change]) -> list[Objection]:
        """The changes that the higher policies would take back, at once or as soon as they can."""
        left = with_changes(fields, part)
        answered = self.end(policy - 1, left).fields
        rivals = self._waiting_fields(policy, answered)
        for name, _, value in part:
            if answered.get(name) != value:
                rivals[name] = self._first_to_change(name, left)
        names = (change.field for change in part if change.field in rivals)
        return [Objection(name, CONFLICT, _SET_OTHERWISE, rivals[name]) for name in names]

    def _waiting_fields(self, policy: int, at_rest: Fields) -> dict[str, int]:
        """The fields that a higher policy has not lost, and will change once another is free."""
        waiting = {}
        for position in reversed(range(policy)):
            lost = {objection.field for objection in self.turn(position, at_rest).objections}
            for change in self.solo(position, at_rest).changes:
                if change.field not in lost:
                    waiting[change.field] = position
        return waiting

    def trace(self, policy: int, fields: Fields, end: End) -> Trace:
        """All that the rules do with stored values, from these fields to that end."""
        trace = end.trace
        for position in range(policy + 1):
            trace |= self.solo(position, fields).settled.trace
        return trace

    def lost_by(self, policy: int, fields: Fields, part: Sequence[Change]) -> list[str]:
        """The sources whose values would be lost at the end, if this part were written."""
        end = self.end(policy, with_changes(fields, part))
        removed = frozenset(name for name, _, value in part if value is None)
        trace = self.trace(policy, fields, end) | Trace(removed=removed)
        return lost_values(fields, end.fields, trace)

    def first_with_work(self, policy: int, fields: Fields) -> int | None:
        """The highest of the policies above this one that would edit these fields."""
        return next((n for n in range(policy) if self.turn(n, fields).edit), None)

    def linked_to_higher(self, policy: int) -> set[str]:
        """This policy's sources and targets that a higher policy uses, or that lead to such a one.

        A field leads to another if a rule of this policy copies between them, in either direction.
        """
        copies = [set(pair) for pair in self._intents[policy].sources]
        higher = self._intents[:policy]
        linked = {n for copy in copies for n in copy if any(may_use(each, n) for each in higher)}
        while found := {name for copy in copies if copy & linked for name in copy} - linked:
            linked |= found
        return linked

    def _take_turn(self, policy: int, fields: Fields) -> Turn:
        solo = self.solo(policy, fields)
        if not solo.changes:
            return Turn([], [], End(fields))
        contested = self._contested(policy, fields)
        free = [change for change in solo.changes if change.field not in contested]

        def is_safe(part: list[Change]) -> bool:
            return (
                self.keeps_solo_end(policy, fields, part)
                and not self.undone(policy, fields, part)
                and not self._harm(policy, fields, part)
            )

        edit = largest_part(free, is_safe)
        objections = [*contested.values(), *self._objections_to_rest(policy, fields, edit, free)]
        if not edit:
            return Turn([], objections, End(fields))
        end = self.end(policy, with_changes(fields, edit))
        return Turn(edit, objections, End(end.fields, solo.settled.trace | end.trace))

    def _objections_to_rest(
        self, policy: int, fields: Fields, edit: list[Change], free: list[Change]
    ) -> Iterator[Objection]:
        """Says why the free changes that are not in the edit could not be added to it."""
        rest = [change for change in free if change not in edit]
        if not rest:
            return
        # Each change is tried alone, and then all of them together.
        for added in [*([change] for change in rest), rest]:
            part = [*edit, *added]
            if not self.keeps_solo_end(policy, fields, part):
                continue  # It only waits for another field.
            for cause in self.undone(policy, fields, part) or self._harm(policy, fields, part):
                yield from (cause._replace(field=change.field) for change in added)

    def _contested(self, policy: int, fields: Fields) -> dict[str, Objection]:
        """The fields that this policy has to leave to the higher ones."""
        if policy == 0:
            return {}
        owners = self.owned_targets(policy, fields)
        contested = {
            name: Objection(name, CONFLICT, _OWNED, owners[name])
            for name, _, _ in self.solo(policy, fields).changes
            if name in owners
        }
        while found := self._first_clash(policy, fields, contested):
            contested |= {objection.field: objection for objection in found}
        return contested

    def _first_clash(
        self, policy: int, fields: Fields, contested: Mapping[str, Objection]
    ) -> list[Objection]:
        """Writes all but the contested fields and lets the higher policies answer, a few times."""
        repeated: set[str] = set()
        rival = None
        for turn in range(_MOST_TURNS):
            edit = self._edit_without(policy, fields, contested)
            if not edit:
                return []
            if undone := self.undone(policy, fields, edit):
                return undone
            if turn:
                repeated.update(change.field for change in edit)
            left = with_changes(fields, edit)
            fields = self.end(policy - 1, left).fields
            if fields != left:
                rival = self.first_with_work(policy, left)
        return [Objection(name, CONFLICT, _ENDLESS, rival or 0) for name in sorted(repeated)]

    def _edit_without(
        self, policy: int, fields: Fields, contested: Mapping[str, Objection]
    ) -> list[Change]:
        free = [each for each in self.solo(policy, fields).changes if each.field not in contested]
        return largest_part(free, lambda part: self.keeps_solo_end(policy, fields, part))

    def _harm(self, policy: int, fields: Fields, part: Sequence[Change]) -> list[Objection]:
        """What would be wrong at the end if this part were written, apart from its own fields."""
        end = self.end(policy, with_changes(fields, part))
        if overwritten := [
            Objection(name, CONFLICT, _OWNED, owner)
            for name, owner in self.owned_targets(policy, fields).items()
            if end.fields.get(name) != fields[name]
        ]:
            return overwritten
        lost = self.lost_by(policy, fields, part)
        return [self._objection_to_loss(policy, fields, name) for name in lost] or [
            Objection(part[0].field, CONFLICT, _BLOCKS, position)
            for position in range(policy)
            if self._blocked_fields(position, end.fields) - self._blocked_fields(position, fields)
        ]

    def _blocked_fields(self, policy: int, fields: Fields) -> frozenset[str]:
        """The fields that a policy's own rules keep it from changing. It cannot defend those."""
        settled = self.solo(policy, fields).settled
        return settled.unstable | settled.spared

    def _objection_to_loss(self, policy: int, fields: Fields, source: str) -> Objection:
        for position in range(policy):
            if any(name == source for _, name in self._intents[position].sources):
                return Objection(source, WOULD_LOSE_VALUE, _LOSES, position)
        text = f"{source} is kept: the edit would lead to its removal before its value is copied"
        return Objection(source, WOULD_LOSE_VALUE, text)

    def owned_targets(self, policy: int, fields: Fields) -> dict[str, int]:
        """The present fields to which a higher policy moves a value, each with that policy.

        A copy counts as a move whichever policy removes its source.
        """
        copies = [
            (position, target, source)
            for position, intent in enumerate(self._intents[:policy])
            for target, source in intent.sources
        ]
        removers = self._intents[: policy + 1]
        moved = {source for _, _, source in copies if any(r.may_remove(source) for r in removers)}
        owners: dict[str, int] = {}
        # A value that is copied on from its target may end up only there.
        while found := {
            target: position
            for position, target, source in reversed(copies)
            if target not in owners and (source in moved or source in owners)
        }:
            owners |= found
        provider = self._intents[0].provider
        return {
            name: owner
            for name, owner in owners.items()
            if not same_value(name, fields.get(name), None, provider)
        }

    def _first_to_change(self, name: str, fields: Fields) -> int:
        return next(
            position
            for position in range(len(self._intents))
            if self.end(position, fields).fields.get(name) != fields.get(name)
        )
