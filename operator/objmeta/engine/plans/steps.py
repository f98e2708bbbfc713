"""Describes one object's part of a plan, and decides how much of it may still be done.

Nothing here sends a request or touches a file.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from objmeta.engine.fixing.decision import Decision
from objmeta.engine.outcomes import Outcome, Result
from objmeta.engine.replay import CHANGED_SINCE
from objmeta.policy.auto import AutoType
from objmeta.policy.fields import CONTENT_ENCODING, CONTENT_TYPE, DELETE_AT, Change
from objmeta.policy.intent import Intent, same_value
from objmeta.policy.providers import Provider
from objmeta.stores.protocol import Entry, ObjectState

NOT_PLANNED = "NotPlanned"


class PlannedEdit(NamedTuple):
    """The changes that a plan holds for one object, and the state in which it saw the object."""

    entry: Entry
    etag: str
    size: int
    changes: tuple[Change, ...]
    # The fields on which the rules' choice depended, with the values that the plan saw.
    consulted: Mapping[str, str | None]


def step_for(
    state: ObjectState, intent: Intent, decision: Decision, result: Result
) -> PlannedEdit | None:
    """Returns the edit that a dry run would have written, or None if there is none."""
    changes = tuple(change for change in result.changes if change.field not in result.withheld)
    # If the object is skipped only because some fields are withheld, the others are still changed.
    is_partial = (result.reason, result.message) == decision.objection
    if not (changes and (result.outcome is Outcome.DRIFTED or is_partial)):
        return None
    consulted = set(decision.consulted)
    if isinstance(intent.wanted.get(CONTENT_TYPE), AutoType):
        consulted.add(CONTENT_ENCODING)
    entry = Entry(state.entry.key, version_id=state.entry.version_id)
    seen = {name: state.fields.get(name) for name in sorted(consulted)}
    return PlannedEdit(entry, state.etag, state.size, changes, seen)


def confine(
    step: PlannedEdit,
    copies: Collection[str],
    provider: Provider,
    state: ObjectState,
    decision: Decision,
) -> None:
    """Withholds from `decision` every change that the plan did not show.

    Nothing is added to the decision, so no value that is written comes from the plan's file.
    `copies` are the ETags that this run's own writes have given the content which the plan saw.
    """
    wanted = {change.field: change for change in decision.changes}
    due = [each for each in step.changes if not _is_made(each, wanted, state, provider)]
    if due and (what := _what_changed(step, due, copies, state)):
        decision.objection = None
        decision.withhold(set(wanted), CHANGED_SINCE, f"{what} is not what the plan saw")
    elif unexpected := [
        each.field for each in due if not _is_yielded(each, wanted.get(each.field))
    ]:
        message = f"the rules do not yield what the plan has for {', '.join(unexpected)}"
        decision.withhold(set(wanted), NOT_PLANNED, message)
    elif others := wanted.keys() - {each.field for each in due} - decision.withheld:
        message = f"the plan has no such change of {', '.join(sorted(others))}"
        decision.withhold(others, NOT_PLANNED, message)


def _is_made(
    change: Change, wanted: Collection[str], state: ObjectState, provider: Provider
) -> bool:
    """Whether the object already shows the planned change."""
    actual = state.fields.get(change.field)
    if change.field == DELETE_AT and change.after and actual and DELETE_AT not in wanted:
        return True  # An earlier apply has counted deleteAfter from its own time.
    return same_value(change.field, actual, change.after, provider)


def _what_changed(
    step: PlannedEdit, due: list[Change], copies: Collection[str], state: ObjectState
) -> str | None:
    """Names the first thing that differs from what the plan saw, or returns None."""
    if state.size != step.size or state.etag not in (step.etag, *copies):
        return "the content"
    planned = {change.field for change in step.changes}
    seen = {name: value for name, value in step.consulted.items() if name not in planned}
    seen.update((change.field, change.before) for change in due)
    return next((name for name, value in seen.items() if state.fields.get(name) != value), None)


def _is_yielded(planned: Change, wanted: Change | None) -> bool:
    """Whether the rules still ask for the planned change."""
    if wanted and wanted.field == DELETE_AT and wanted.after and planned.after:
        # deleteAfter counts from the time of the write, so the date may be later, but never sooner.
        return wanted.after >= planned.after
    return planned == wanted
