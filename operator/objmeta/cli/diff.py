"""Renders the results of a pass as a diff.

Objects with the same changes are grouped, so that the diff fits a screen and its memory does not
grow with the bucket.
"""

from bisect import insort
from collections.abc import Iterator
from dataclasses import dataclass, field

import click

from objmeta.engine.outcomes import Outcome, Result
from objmeta.policy.fields import DELETE_AT, Change
from objmeta.policy.text import count_of, printable

_SAMPLE_KEYS = 3
# If the same fields get more than this many different sets of values, as a $(key) template causes,
# those objects are shown in one block.
_MAX_VARIANTS = 16
# Each outcome gets at most this many shapes. Further results are shown as "other changes".
_MAX_SHAPES = 40
_MAX_VALUE_WIDTH = 300
_COLOURS = {Outcome.FAILED: "red", Outcome.SKIPPED: "yellow"}


@dataclass
class _Group:
    """The results that are shown as one block of the diff."""

    keys: list[str] | None = None  # Every key, or None if only the samples are shown.
    count: int = 0
    samples: list[Result] = field(default_factory=list)  # The results whose keys sort first.

    def add(self, result: Result) -> None:
        self.count += 1
        if self.keys is not None:
            self.keys.append(_name_of(result))
        insort(self.samples, result, key=lambda sample: sample.key)
        del self.samples[_SAMPLE_KEYS:]


@dataclass
class _Shape:
    """Results with the same outcome and reason, that add, change and remove the same fields.

    The values of those fields may differ. Each distinct set of values is a variant.
    """

    first: Result
    whole: _Group  # All results of this shape, whatever their values.
    # The results by their exact changes, or None once there are too many variants to show.
    variants: dict[tuple[Change, ...], _Group] | None = field(default_factory=dict)
    # The fields whose value differs between results, with "-" for the old value or "+" for the new.
    varying: set[tuple[str, str]] = field(default_factory=set)

    def add(self, result: Result) -> None:
        self.whole.add(result)
        for first_change, change in zip(self.first.changes, result.changes, strict=True):
            if first_change.before != change.before:
                self.varying.add((first_change.field, "-"))
            if first_change.after != change.after:
                self.varying.add((first_change.field, "+"))
        if self.variants is not None:
            empty_group = _Group(None if self.whole.keys is None else [])
            self.variants.setdefault(tuple(result.changes), empty_group).add(result)
            if len(self.variants) > _MAX_VARIANTS:
                self.variants = None


def schedules_deletion(result: Result) -> bool:
    """Tells whether the result sets the time at which the store will delete the object."""
    return result.outcome is not Outcome.FAILED and any(
        change.field == DELETE_AT and change.after and DELETE_AT not in result.withheld
        for change in result.changes
    )


class Diff:
    """Collects results, and renders them as blocks of objects that have the same changes.

    A block names only a few sample keys. With `every_key` it names all of them, and memory then
    grows with the number of results.
    """

    def __init__(self, every_key: bool = False) -> None:
        self._shapes: dict[object, _Shape] = {}
        self._every_key = every_key
        self._others = _Group([] if every_key else None)
        self._deletions = 0

    def add(self, result: Result) -> None:
        self._deletions += schedules_deletion(result)
        sides = tuple((name, old is None, new is None) for name, old, new in result.changes)
        identity = (result.outcome, result.reason, result.withheld, sides, *result.warnings)
        if identity not in self._shapes:
            same_outcome = sum(s.first.outcome is result.outcome for s in self._shapes.values())
            if same_outcome >= _MAX_SHAPES:
                self._others.add(result)
                return
            self._shapes[identity] = _Shape(result, _Group([] if self._every_key else None))
        self._shapes[identity].add(result)

    def lines(self) -> Iterator[str]:
        blocks = [
            (group, shape.varying if shape.variants is None else set())
            for shape in self._shapes.values()
            for group in (shape.variants.values() if shape.variants else [shape.whole])
        ]
        # Failures come last, next to the summary, where the eye ends up.
        blocks.sort(key=lambda b: (-b[0].samples[0].urgency[0], -b[0].count, b[0].samples[0].key))
        for group, varying in blocks:
            yield from _block(group, varying)
            yield ""
        if self._others.count:
            yield f"@@ {count_of(self._others.count, 'object')} with other changes; see -o json @@"
            yield from _keys(self._others)
            yield ""
        if self._deletions:
            yield _alarm(f"DELETION IS SCHEDULED for {count_of(self._deletions, 'object')}")


def _block(group: _Group, varying: set[tuple[str, str]]) -> Iterator[str]:
    """Yields the lines of one block. The group's first sample stands for all of its results."""
    example = group.samples[0]
    title = f"{count_of(group.count, 'object')} {example.outcome}"
    title += f": {example.reason}" if example.reason else ""
    yield click.style(f"@@ {title} @@", fg=_COLOURS.get(example.outcome, "cyan"), bold=True)
    if example.message:
        yield f"# {printable(example.message, 2 * _MAX_VALUE_WIDTH)}"
    if example.store_says:
        yield f"# the store says: {example.store_says}"
    yield from (click.style(f"# warning: {text}", fg="yellow") for text in example.warnings)
    yield from _keys(group)
    for name, before, after in example.changes:
        for sign, value, colour in (("-", before, "red"), ("+", after, "green")):
            if value is not None:
                remark = "  (varies by object)" if (name, sign) in varying else ""
                remark += "  (left alone)" if name in example.withheld else ""
                line = f"{sign} {printable(name)}: {printable(value, _MAX_VALUE_WIDTH)}"
                yield click.style(line, fg=colour) + remark
    if schedules_deletion(example):
        yield _alarm("the store will DELETE these objects at that time")


def _keys(group: _Group) -> Iterator[str]:
    """Yields a line for each key that the group kept, and then a count of the others."""
    keys = sorted(group.keys or map(_name_of, group.samples))
    yield from (f"  {printable(key)}" for key in keys)
    if group.count > len(keys):
        yield f"  ... and {group.count - len(keys):,} more"


def _name_of(result: Result) -> str:
    return f"{result.key} (version {result.version_id})" if result.version_id else result.key


def _alarm(text: str) -> str:
    return click.style(f"!!! {text} !!!", fg="red", bold=True, reverse=True)
