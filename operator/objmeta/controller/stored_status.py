"""Reads a stored status, even one that a person or another program has damaged. Pure.

What parses is kept, since a stall or an owed purge must not be forgotten over one bad field.
"""

import copy
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from objmeta.controller.kube import Json
from objmeta.policy import units
from objmeta.policy.fields import quoted
from objmeta.policy.status import KeySet, Lot, Schedule, Status

_Path = Sequence[str | int]
_ALL_OF_ANY_BUDGET = 2**31 - 1


def read_status(stored: object, spec: Json, now: float) -> tuple[Status, list[str]]:
    """The status, and the paths of the parts that could not be read."""
    unreadable: list[str] = []
    while True:
        try:
            status = Status.model_validate(stored)
        except ValidationError as error:
            # Each removal can shift the indexes of a list, so the last fault is taken first.
            fault = error.errors()[-1]
            stored = stored if unreadable else copy.deepcopy(stored)
            unreadable.append(".".join(map(str, ("status", *fault["loc"]))))
            stored = _without(stored, fault["loc"], now)
            continue
        if unreadable:
            _distrust(status, unreadable, spec, now)
        return status, unreadable


def _without(stored: Any, path: _Path, now: float) -> object:
    """Removes the part at the path, or the part that holds it if it is missing."""
    if not path:
        return {}
    *parents, last = path
    holder: Any = stored
    for step in parents:
        holder = holder[step]
    fillers = {"reason": "Unknown", "message": "", "lastTransitionTime": units.rfc_3339(now)}
    if path[0] == "conditions" and last in fillers:
        holder[last] = fillers[str(last)]  # A condition counts by its type and status.
    elif isinstance(last, int) or last in holder:
        del holder[last]
    else:
        return _without(stored, parents, now)
    return stored


def _distrust(status: Status, unreadable: list[str], spec: Json, now: float) -> None:
    """Assumes the worst of what is gone, and has every object read again."""
    schedule = status.schedule = status.schedule or Schedule()
    schedule.ledger = None
    schedule.is_taking_keys = True

    def has_lost(part: str) -> bool:
        place = f"status.schedule.{part}"
        return any(path.startswith(place) or place.startswith(f"{path}.") for path in unreadable)

    if has_lost("changes"):
        schedule.changes = [Lot(count=_ALL_OF_ANY_BUDGET, at=now)]
    if spec.get("cdn") and (has_lost("purges") or has_lost("jobPurges")):
        prefix = (spec.get("selector") or {}).get("prefix", "")
        schedule.purges = KeySet(prefixes=[quoted(prefix)])
