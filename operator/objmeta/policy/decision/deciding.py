"""Decides, from an object's fields and its policies, which calls to make and what to withhold."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from objmeta.policy.content import POSSIBLE_FACTS
from objmeta.policy.decision.call_order import safest_order, tags_first
from objmeta.policy.decision.forecast import Forecast, ForecastError
from objmeta.policy.decision.overlap import may_use, related_policies
from objmeta.policy.decision.results import EditDecision, Objection
from objmeta.policy.decision.subsets import largest_part
from objmeta.policy.fields import TAGS, Change, Fields, with_changes
from objmeta.policy.intent import Intent
from objmeta.policy.reasons import CONFLICT, INVALID_VALUE, UNSTABLE, WOULD_LOSE_VALUE
from objmeta.policy.rulebook.kept_sources import describe_fault

_WAITS = "waits for an edit by"
_TOO_ENTANGLED = "is left as it is, since objmeta cannot foresee what would follow from"
_NO_SAFE_ORDER = (
    "are left as they are: tags and other fields take separate calls, and in any order a value "
    "would be lost if one call failed; move the values to fields that are not in use"
)


class Question(NamedTuple):
    """The arguments of a decision, for a caller that may have to ask again."""

    fields: Fields
    ours: Intent
    higher: Sequence[Intent]
    now: float


def decide(
    fields: Fields,
    ours: Intent,
    higher: Sequence[Intent],
    now: float,
    refused: Collection[str] = (),
) -> EditDecision:
    """What our policy writes to an object with these fields.

    `higher` are the policies that outrank ours on this key, highest first. `refused` are fields
    that may not be changed, for a reason of the caller's, such as a store that lacks them.
    """
    related = related_policies(ours, higher) if higher else []
    if not (related or ours.settle):
        # These rules want the same whatever the object has, so no change depends on another.
        changes = ours.drift(fields, now)
        allowed = [change for change in changes if change.field not in refused]
        return EditDecision(ours, changes, tags_first(allowed) if allowed else ())
    try:
        decision = _decide_by_forecast(fields, [*(higher[n] for n in related), ours], now, refused)
    except ForecastError:
        return _decide_in_doubt(fields, ours, {n: higher[n] for n in related}, now, refused)
    decision.objections = [
        each if each.rival is None else each._replace(rival=related[each.rival])
        for each in decision.objections
    ]
    return decision


def needs_content(fields: Fields, ours: Intent, higher: Sequence[Intent], now: float) -> bool:
    """Whether an object's first bytes could change the decision."""
    if not any(intent.reads_content for intent in (ours, *higher)):
        return False

    def result(facts: Fields) -> object:
        decision = decide({**fields, **facts}, ours, higher, now)
        return decision.changes, decision.calls, decision.objections

    without_content = result({})
    return any(result(facts) != without_content for facts in POSSIBLE_FACTS)


def needs_tags(higher: Sequence[Intent], decision: EditDecision) -> bool:
    """Whether an object's tags could change a decision, through these related higher policies."""
    names = {name for intent in higher for name in intent.consulted}
    if decision.changes or decision.objections:
        # Whether a copy into a tag has been made decides whether its source may go.
        names.update(name for intent in higher if intent.settle for name in intent.wanted)
    return any(name.startswith(TAGS) for name in names)


def changes_to_take_back(
    fields: Fields, ours: Intent, higher: Sequence[Intent], now: float, made: Sequence[Change]
) -> list[Change]:
    """Of the changes that a failed edit has made, those that would lead a later pass elsewhere."""
    intents = [*(higher[n] for n in related_policies(ours, higher)), ours]
    forecast = Forecast(intents, now)
    policy = len(intents) - 1

    def may_stay(part: list[Change]) -> bool:
        end = forecast.end(policy, with_changes(fields, part))
        is_same_end = end.fields == forecast.end(policy, fields).fields
        return is_same_end and forecast.keeps_solo_end(policy, fields, part)

    try:
        staying = largest_part(made, may_stay)
    except ForecastError:
        staying = []
    return [change for change in made if change not in staying]


def _decide_by_forecast(
    fields: Fields, intents: Sequence[Intent], now: float, refused: Collection[str]
) -> EditDecision:
    """Decides by playing the policies' edits through. The last of the intents is ours."""
    forecast = Forecast(intents, now)
    policy = len(intents) - 1
    solo = forecast.solo(policy, fields)
    turn = forecast.turn(policy, forecast.end(policy - 1, fields).fields)
    busy_rival = forecast.first_with_work(policy, fields)

    edit = turn.edit if busy_rival is None else solo.changes
    if busy_rival is not None or refused:
        allowed = [change for change in edit if change.field not in refused]
        edit = largest_part(allowed, lambda part: _need_not_wait(forecast, policy, fields, part))
    calls = safest_order(forecast, policy, fields, edit)
    unordered: list[Change] = []
    if edit and not calls:
        part = largest_part(edit, lambda part: _can_go_alone(forecast, policy, fields, part))
        calls = safest_order(forecast, policy, fields, part)
        unordered = [change for change in edit if change not in part]

    objections = [*_own_objections(solo.settled), *turn.objections]
    # An edit can wake a higher policy, which then takes a field that was as we wanted it.
    objections += forecast.turn(policy, turn.end.fields).objections
    left_out = [each.field for each in solo.changes if not (each in edit or each.field in refused)]
    if busy_rival is not None and not objections and not refused:
        objections += (Objection(name, CONFLICT, _WAITS, busy_rival) for name in left_out)
    text = f"{', '.join(change.field for change in unordered)} {_NO_SAFE_ORDER}"
    objections += (Objection(name, WOULD_LOSE_VALUE, text) for name, _, _ in unordered)
    changes = _with_kept_sources(solo.changes, solo.settled, fields)
    return EditDecision(solo.settled, changes, calls, list(dict.fromkeys(objections)))


def _need_not_wait(forecast: Forecast, policy: int, fields: Fields, part: list[Change]) -> bool:
    """Whether this part may be written now, ahead of the higher policies and of the rest."""
    left = with_changes(fields, part)
    is_rival_busy = forecast.first_with_work(policy, fields) is not None
    # Even an absent target is left alone until the higher policies are done with the object.
    owned = forecast.owned_targets(policy, {**fields, **left} if is_rival_busy else fields)
    written = {change.field for change in part}
    if written & owned.keys() or not forecast.keeps_solo_end(policy, fields, part):
        return False
    if forecast.undone(policy, fields, part):
        return False
    if is_rival_busy and not _may_go_first(forecast, policy, fields, part):
        return False
    is_same_end = forecast.end(policy, left).fields == forecast.end(policy, fields).fields
    return is_same_end and written.isdisjoint(forecast.lost_by(policy, fields, part))


def _may_go_first(forecast: Forecast, policy: int, fields: Fields, part: list[Change]) -> bool:
    """Whether this part does no harm however far the busy higher policies get with their edits."""
    # A move cannot be made again, so it waits if a higher policy may change what it starts from.
    moving = forecast.solo(policy, fields).settled.trace.moved_fields()
    moving &= forecast.linked_to_higher(policy)
    if any(change.field in moving for change in part):
        return False
    # Either call may be the only one that is made, so each must be harmless alone.
    if not all(forecast.keeps_solo_end(policy, fields, call) for call in tags_first(part)):
        return False
    # Busy policies answer in any order, and a quick one could undo what a slow one would restore.
    left = with_changes(fields, part)
    return all(
        set(forecast.solo(n, left).changes) <= set(forecast.solo(n, fields).changes)
        for n in range(policy)
    )


def _can_go_alone(forecast: Forecast, policy: int, fields: Fields, part: list[Change]) -> bool:
    """Whether this part may be written without the rest, and has a safe order of calls."""
    is_safe = _need_not_wait(forecast, policy, fields, part)
    return is_safe and bool(safest_order(forecast, policy, fields, part))


def _decide_in_doubt(
    fields: Fields, ours: Intent, higher: dict[int, Intent], now: float, refused: Collection[str]
) -> EditDecision:
    """Without a forecast, our policy keeps to the fields that no higher one reads or writes."""
    settled = ours.settled(fields, now)
    changes = settled.drift(fields, now)
    if not higher:
        unstable = Intent(ours.provider, unstable=frozenset(change.field for change in changes))
        return EditDecision(unstable, [], (), list(_own_objections(unstable)))
    sources = _sources_at_risk(ours, higher.values())
    objections = []
    for name, _, _ in changes:
        users = [position for position, theirs in higher.items() if may_use(theirs, name)]
        if users or name in sources:
            objections.append(Objection(name, CONFLICT, _TOO_ENTANGLED, min(users or higher)))
    decision = decide(fields, ours, (), now, {*refused, *(each.field for each in objections)})
    decision.objections = [*decision.objections, *objections]
    return decision


def _sources_at_risk(ours: Intent, higher: Collection[Intent]) -> set[str]:
    """Those of our sources whose value may reach a target that a higher policy uses."""
    at_risk: set[str] = set()
    while found := {
        source
        for target, source in ours.sources
        if source not in at_risk
        and (target in at_risk or any(may_use(theirs, target) for theirs in higher))
    }:
        at_risk |= found
    return at_risk


def _own_objections(settled: Intent) -> Iterator[Objection]:
    """Yields an objection for each field that the policy's own rules keep it from changing."""
    for kept in settled.kept_sources:
        yield Objection(kept.field, kept.reason, kept.message)
    for name, fault in settled.withheld:
        yield Objection(name, INVALID_VALUE, describe_fault(name, fault))
    names = sorted(settled.unstable)
    text = f"the rules change {', '.join(names)} round and round; objmeta inspect shows which"
    for name in names:
        yield Objection(name, UNSTABLE, text)


def _with_kept_sources(changes: list[Change], settled: Intent, fields: Fields) -> list[Change]:
    """Adds the withheld removal of each kept source to the changes, so that a diff shows it."""
    kept = [each.field for each in settled.kept_sources if each.reason == WOULD_LOSE_VALUE]
    unchanged = set(kept) - {change.field for change in changes}
    return sorted([*changes, *(Change(name, fields[name], None) for name in unchanged & {*fields})])
