"""Gives advice on a policy that works. Unlike a warning, a note never fails --strict."""

import re
from collections.abc import Iterator

from objmeta.policy import templates
from objmeta.policy.fields import CONTENT_DISPOSITION, METADATA, Change, group_of
from objmeta.policy.lint.slips import Slip
from objmeta.policy.models import Spec
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.rulebook.rules import CompiledRule

_OTHER_SYNTAX = re.compile(r"\$\{([\w.-]+)\}|\{\{ *\.?([\w.-]+) *\}\}")
_PREFIXED = re.compile(r"(?i)metadata\.x-(?:obs|amz|object)-meta-(.+)")


def notes_on_spec(spec: Spec) -> Iterator[Slip]:
    """Notes variables in another tool's syntax, and custom keys written with a header's prefix."""
    for index, rule in enumerate(spec.rules):
        for field, text in (rule.set.by_field() if rule.set else {}).items():
            for found in _OTHER_SYNTAX.finditer(text):
                name = found[1] or found[2]
                is_variable_name = re.match(r"(metadata|tags|row)\.|\w+$", name)
                if is_variable_name and templates.is_of_the_object(name):
                    advice = (
                        f"{found[0]} is stored as plain text; for the variable, write $({name})"
                    )
                    yield Slip(f"rules[{index}].set.{field}", advice)
        patterns = (rule.match.where, rule.match.unless) if rule.match else ()
        for name in (name for names in (rule.remove, *patterns) for name in names or ()):
            if prefixed := _PREFIXED.fullmatch(name):
                yield Slip(
                    f"rules[{index}]",
                    f"{name} is a custom key that has the prefix twice in its header; for an "
                    f"ordinary one, write {METADATA}{prefixed[1]}",
                )


def notes_on_pass(rulebook: Rulebook, met: set[tuple[int, ...]]) -> Iterator[Slip]:
    """Notes the rules that matched objects in a pass, but were always overridden.

    `met` has each combination of rules that matched an object.
    """
    overriders: dict[int, set[int]] = {}
    deciding = set()
    for indexes in met:
        rules = [rulebook.rules[index] for index in indexes]
        for position, rule in enumerate(rules):
            winners = [
                _winner(name, rules[position + 1 :]) for name in (*rule.outline, *rule.sweeps)
            ]
            if None in winners:
                deciding.add(rule.index)
            overriders.setdefault(rule.index, set()).update(w for w in winners if w is not None)
    for index in sorted(overriders.keys() - deciding):
        names = " and ".join(f"rules[{each}]" for each in sorted(overriders[index]))
        yield Slip(
            f"rules[{index}]",
            f"it matched objects, and decided no field: {names} matched them too, and the last "
            "matching rule wins; put the general rule first",
        )


def _winner(field: str, later: list[CompiledRule]) -> int | None:
    """Returns the index of the first later rule that overrides the field before any reads it."""
    for rule in later:
        if any(field in (name, group_of(name)) for name in rule.consulted):
            return None
        if not rule.conditions and (
            field in rule.constants or (group_of(field) or field) in rule.sweeps
        ):
            return rule.index
    return None


def erased_file_name(key: str, change: Change) -> str | None:
    """Returns the file name that a change drops from Content-Disposition, if the key lacks it."""
    if change.field != CONTENT_DISPOSITION or templates.file_name_in(change.after or ""):
        return None
    name = templates.file_name_in(change.before or "")
    return name if name and name != templates.basename(key) else None
