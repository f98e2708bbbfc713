"""Reads a saved plan once, to its end, so that what is applied is what was checked."""

import json
from collections import defaultdict
from collections.abc import Generator, Mapping
from contextlib import closing
from io import TextIOWrapper
from pathlib import Path
from typing import Any, NamedTuple

from objmeta.engine.plans.parts import PlanError, PlanSection
from objmeta.engine.plans.steps import PlannedEdit
from objmeta.engine.records import MAX_LINE_BYTES, parse_changes
from objmeta.engine.spool import Spool
from objmeta.policy.fields import to_bytes
from objmeta.policy.text import count_of
from objmeta.stores.protocol import Entry

FORMAT_VERSION = 1
_DAMAGED = "the plan is cut short or damaged here; fetch it again, or plan again"


class Plan(NamedTuple):
    """A saved plan that has been read and checked."""

    parts: list[PlanSection]
    # The edits are kept by the policy's name in the plan. Any other name gives an empty spool.
    steps: Mapping[str, Spool[PlannedEdit]]


def is_plan(path: Path) -> bool:
    """Returns whether the file starts like a plan, of any version and complete or not."""
    with closing(_lines(path)) as lines:
        return next(lines, ("", {}))[1].get("type") == "plan"


def read_plan(path: Path) -> Plan:
    """Reads and checks a whole plan. Raises PlanError if it is damaged or incomplete."""
    steps: dict[str, Spool[PlannedEdit]] = defaultdict(Spool)
    parts = None
    with closing(_lines(path)) as lines:
        _check_heading(path, next(lines, ("", {}))[1])
        for place, data in lines:
            if parts is not None:
                raise PlanError(f"{place}: the plan goes on after its end; apply each on its own")
            try:
                if data["type"] == "end":
                    parts = [_part(each) for each in data["policies"]]
                else:
                    step = _step(data)
                    steps[data["policy"]].add(step.entry, step)
            except (LookupError, TypeError, ValueError, AttributeError):
                raise PlanError(f"{place}: {_DAMAGED}") from None
    if parts is None:
        raise PlanError(f"{path}: the plan is cut short; fetch it again, or plan again")
    counts = {part.policy: part.objects for part in parts}
    for name in counts | steps:
        found = steps[name].count
        said = counts.get(name, 0)
        if found != said:
            raise PlanError(
                f"{path}: has {count_of(found, 'object')} of {name}, but its last line says "
                f"{said:,}; plan again, with --keys-from to leave objects out"
            )
    return Plan(parts, steps)


def _lines(path: Path) -> Generator[tuple[str, dict[str, Any]], None, None]:
    """Yields the place (path:number) and the JSON object of each line that is not blank.

    The object is empty if the line holds none.
    """
    try:
        with path.open("rb") as file:
            encoding = json.detect_encoding(file.peek(4)[:4])  # PowerShell saves UTF-16.
            text = TextIOWrapper(file, encoding, errors="replace")
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES), ""), 1):
                if line.strip():
                    yield f"{path}:{number}", _parse(line)
    except OSError as error:
        raise PlanError(f"{path}: {error.strerror}; check the plan's path") from None


def _parse(line: str) -> dict[str, Any]:
    try:
        data = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    # An intact plan has this character only as an escape, so here it stands for bad bytes.
    is_garbled = "\N{REPLACEMENT CHARACTER}" in line
    return data if isinstance(data, dict) and not is_garbled else {}


def _check_heading(path: Path, data: dict[str, Any]) -> None:
    if data.get("type") != "plan":
        raise PlanError(f"{path}: is not a saved plan, or is cut short; make one with plan --out")
    if data.get("version") != FORMAT_VERSION:
        raise PlanError(
            f"{path}: a plan format that this release does not know; upgrade objmeta, or plan again"
        )


def _step(data: dict[str, Any]) -> PlannedEdit:
    entry = Entry(data["key"], version_id=data.get("versionId"))
    step = PlannedEdit(
        entry, data["etag"], data["size"], parse_changes(data["changes"]), data["consulted"]
    )
    if not (
        data["type"] == "object"
        and to_bytes(entry.key)
        and step.changes
        and isinstance(step.size, int)
        and all(isinstance(text, str) for text in (data["policy"], step.etag))
        and all(isinstance(v, str | None) for v in (entry.version_id, *step.consulted.values()))
    ):
        raise ValueError
    return step


def _part(data: dict[str, Any]) -> PlanSection:
    part = PlanSection(*(data[name] for name in PlanSection._fields))
    *texts, objects = part
    if not (all(isinstance(text, str) for text in texts) and isinstance(objects, int)):
        raise ValueError
    return part
