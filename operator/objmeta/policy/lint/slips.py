"""Defines a warning, and walks the parts of a spec that warnings are about."""

from collections.abc import Iterator
from typing import NamedTuple

from objmeta.policy.models import Match, Selector, Spec
from objmeta.policy.text import printable


class Slip(NamedTuple):
    """One warning or note about a place in a spec."""

    place: str  # such as rules[1].match.include[0]
    message: str

    def __str__(self) -> str:
        return printable(f"{self.place}: {self.message}", 600)


def filters_of(spec: Spec) -> Iterator[tuple[str, Selector | Match]]:
    """Yields the selector and each rule's match, with its place in the spec."""
    if spec.selector:
        yield "selector", spec.selector
    for index, rule in enumerate(spec.rules):
        if rule.match:
            yield f"rules[{index}].match", rule.match


def globs_of(spec: Spec) -> Iterator[tuple[str, str]]:
    """Yields every include and exclude glob, with its place in the spec."""
    for place, part in filters_of(spec):
        for name, globs in (("include", part.include), ("exclude", part.exclude)):
            yield from ((f"{place}.{name}[{n}]", glob) for n, glob in enumerate(globs or ()))
