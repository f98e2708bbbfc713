"""Which fields a policy must leave to those that outrank it. Pure."""

import contextlib
from collections.abc import Sequence

from objmeta.policy.fields import Change, Fields, with_changes
from objmeta.policy.intent import Intent

_TURNS = 8
_MOST_POSITIONS = 512

Lost = dict[str, int]  # by field, the elder that has it


def disputed(ours: Intent, elders: Sequence[Intent]) -> Lost:
    """Conditions are taken to hold."""
    line: list[tuple[Intent, Lost]] = []
    for intent in (*elders, ours):
        line.append((intent, _lost_to(line, intent)))
    return line[-1][1]


def disputed_in(ours: Intent, elders: Sequence[Intent], fields: Fields, now: float) -> Lost:
    """For one object. An elder's conditions are tried on what our write would leave."""
    if any(intent.settle for intent in (*elders, ours)):
        with contextlib.suppress(OverflowError):
            return _Line([*elders, ours], now).turn(len(elders), fields)[1]
    return disputed(ours, elders)


def _lost_to(elders: Sequence[tuple[Intent, Lost]], ours: Intent) -> Lost:
    """An elder has no say on a field that it has lost itself."""
    lost: Lost = {}
    for position, (theirs, their_lost) in enumerate(elders):
        lost = dict.fromkeys(ours.disputes(theirs) - their_lost.keys(), position) | lost
    return lost


class _Line:
    """Policies in order of precedence. Each foresees what those before it would answer."""

    def __init__(self, intents: Sequence[Intent], now: float) -> None:
        self._intents, self._now = intents, now
        self._turns: dict[object, tuple[list[Change], Lost]] = {}

    def turn(self, who: int, fields: Fields) -> tuple[list[Change], Lost]:
        """What it would change, and what it leaves to others."""
        if (position := (who, frozenset(fields.items()))) not in self._turns:
            if len(self._turns) > _MOST_POSITIONS:
                raise OverflowError
            changes, lost = self._undisputed(who, fields)
            rival = self._forestalled(who, fields, changes)
            if rival is None:
                rival = self._endless_rival(who, fields, changes)
            if rival is not None:
                changes, lost = [], {change.field: rival for change in changes} | lost
            self._turns[position] = changes, lost
        return self._turns[position]

    def _undisputed(self, who: int, fields: Fields) -> tuple[list[Change], Lost]:
        ours, lost = self._intents[who].settled(fields, self._now), Lost()
        while True:
            changes = [each for each in ours.drift(fields, self._now) if each.field not in lost]
            written = with_changes(fields, changes)
            elders = [
                (self._intents[n].settled(written, self._now), self.turn(n, written)[1])
                for n in range(who)
            ]
            if (found := _lost_to(elders, ours)).keys() <= lost.keys():
                return changes, lost
            lost |= found

    def _forestalled(self, who: int, fields: Fields, changes: list[Change]) -> int | None:
        """An elder goes first that has work to do, and wants one of our fields otherwise.

        Else our write could end its condition. A default, which consults that field, gives way.
        """
        for n, elder in enumerate(self._intents[:who]):
            due = {change.field for change in self.turn(n, fields)[0]}
            needed = {of for name, of in elder.settled(fields, self._now).sources if name in due}
            if any(change.field in needed for change in changes):  # It has yet to carry that over.
                return n
            ours = {each.field: each for each in changes if each.field not in elder.consulted}
            if ours and due:
                answer = self.turn(n, with_changes(fields, list(ours.values())))[0]
                if any(change.field in ours for change in answer):
                    return n
        return None

    def _endless_rival(self, who: int, fields: Fields, changes: list[Change]) -> int | None:
        """Each may keep to its own fields, and still wake the other's conditions for ever."""
        rival, turns = None, 0
        while changes and turns < _TURNS * (who + 1):
            fields, turns = with_changes(fields, changes), turns + 1
            answering = next((n for n in range(who) if self.turn(n, fields)[0]), None)
            if answering is None:
                changes = self._undisputed(who, fields)[0]
            else:
                rival, changes = answering, self.turn(answering, fields)[0]
        return rival if changes else None
