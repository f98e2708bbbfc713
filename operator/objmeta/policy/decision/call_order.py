"""Orders the calls of an edit, so that it does no harm to stop between two of them.

A store changes tags by one call and all other fields by another.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

from objmeta.policy.decision.forecast import Forecast
from objmeta.policy.fields import TAGS, Change, Fields, with_changes
from objmeta.policy.moves import lost_values, vanished_values

Calls = list[list[Change]]

# At most this many ways are tried to split the tags, and as many to split the other fields.
_MOST_SPLITS = 64


class _Risk(NamedTuple):
    """What could come of stopping at some state. The worst thing comes first."""

    loses_a_moved_value: bool = False
    overwritten_values: int = 0  # values that are overwritten before they were copied
    ends_elsewhere: bool = False
    misleads_a_policy: bool = False  # A policy would act wrongly on the half-made edit.


def tags_first(edit: Sequence[Change]) -> Calls:
    """Splits an edit into calls in the usual order: the tags, then the other fields."""
    tags = [change for change in edit if change.field.startswith(TAGS)]
    others = [change for change in edit if not change.field.startswith(TAGS)]
    return [call for call in (tags, others) if call]


def safest_order(forecast: Forecast, policy: int, fields: Fields, edit: Sequence[Change]) -> Calls:
    """The calls of the edit, or none if every order could lose a moved value."""
    usual = tags_first(edit)
    if len(usual) < 2:
        return usual
    goal = forecast.end(policy, with_changes(fields, edit))
    trace = forecast.trace(policy, fields, goal)
    gone_anyway = set(vanished_values(fields, goal.fields, trace))
    # Values that were moved in the past are lost if their targets are overwritten.
    moved = {
        name: fields[name]
        for name in forecast.owned_targets(policy + 1, fields)
        if goal.fields.get(name) == fields[name]
    }

    def risk_of(made: list[Change]) -> _Risk:
        end = forecast.end(policy, with_changes(fields, made))
        whole_trace = trace | end.trace
        lost = set(lost_values(fields, end.fields, whole_trace)) - gone_anyway
        return _Risk(
            bool(lost) or not moved.items() <= end.fields.items(),
            len(set(vanished_values(fields, end.fields, whole_trace)) - gone_anyway),
            end.fields != goal.fields,
            not forecast.keeps_solo_end(policy, fields, made)
            or bool(forecast.undone(policy, fields, made)),
        )

    best: Calls = []
    least = _Risk(loses_a_moved_value=True)
    for calls in _orders(*usual):
        risk = max(risk_of([*chain(*calls[:count])]) for count in range(1, len(calls)))
        if risk < least:
            best = calls
            least = risk
        if not any(least):
            break
    return best


def _orders(tags: list[Change], others: list[Change]) -> Iterator[Calls]:
    """Yields the ways to order the calls, cheapest first.

    The tags are split first, since a second call for tags costs less than a second copy.
    """
    yield [tags, others]
    yield [others, tags]
    for divided, whole in ((tags, others), (others, tags)):
        parts = chain.from_iterable(combinations(divided, n) for n in range(1, len(divided)))
        for part in islice(parts, _MOST_SPLITS):
            rest = [change for change in divided if change not in part]
            yield [list(part), whole, rest]
            yield [rest, whole, list(part)]
