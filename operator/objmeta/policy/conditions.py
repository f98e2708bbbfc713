"""`match.where` and `match.unless`: what an object's fields must hold for a rule to apply."""

from typing import NamedTuple

from objmeta.policy.fields import CONTENT_TYPE
from objmeta.policy.globs import ValuePattern
from objmeta.policy.models import Match, canonical
from objmeta.policy.providers import Provider


class Condition(NamedTuple):
    part: str  # where or unless
    field: str
    pattern: str
    compiled: ValuePattern
    blanks: tuple[str, ...]  # what a store may show in place of an absent field

    def holds(self, value: str | None) -> bool:
        matches = self.compiled.matches(value or "") or (
            value in self.blanks and self.compiled.matches("")
        )
        return matches == (self.part == "where")


def conditions_of(match: Match | None, provider: Provider) -> list[Condition]:
    parts = {"where": match.where, "unless": match.unless} if match else {}
    return [
        Condition(
            part,
            canonical(name),
            pattern,
            ValuePattern(pattern),
            provider.blank_content_types if name == CONTENT_TYPE else (),
        )
        for part, patterns in parts.items()
        for name, pattern in (patterns or {}).items()
    ]
