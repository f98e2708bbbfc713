"""Drafts the policy that mends what a scan has found, and changes nothing else."""

import json
import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import re2
import yaml
from pydantic import ValidationError

from objmeta.policy.advice import advice_on
from objmeta.policy.auto import AUTO
from objmeta.policy.fields import CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE
from objmeta.policy.globs import ValuePattern
from objmeta.policy.models import MAX_GLOB_CHARACTERS, Policy, Spec
from objmeta.policy.scan.faults import GUARDED, NOT_MOVED, Kind, Remedy, Scope
from objmeta.policy.scan.siblings import Oddity
from objmeta.policy.scan.survey import Survey
from objmeta.policy.text import count_of, printable

Json = dict[str, Any]

_MOST_RULES = 100
_GLOBS_PER_RULE = 25
_KEEP_TYPES = Remedy(CONTENT_TYPE, Scope.ALL, None, AUTO)


@dataclass
class _Rule:
    """A drafted rule. One that is not active is only advice, and is written as a comment."""

    body: Json
    is_active: bool
    reasons: dict[Kind, int] = field(default_factory=dict)  # objects, by kind of finding


class Draft:
    """A policy in Audit mode, with a rule for each finding that can be mended safely."""

    def __init__(self, policy: Policy, survey: Survey) -> None:
        """Of `policy`, only the name, the bucket and the selector are taken."""
        self._policy = policy
        self._survey = survey
        spec = policy.spec.as_json()
        self._location = {part: spec[part] for part in ("bucket", "selector") if part in spec}
        self._rules: dict[object, _Rule] = {}
        self._characters = 0
        for kind, found in survey.findings.items():
            for remedy, count in sorted(found.remedies.items(), key=_most_needed_first):
                if remedy in self._rules or self._is_exact(remedy):
                    self._add(remedy, _rule_of(remedy), kind, count)
            if kind is Kind.NO_ENCODING:
                self._add_precompressed()
        for number, oddity in enumerate(survey.oddities):
            if body := _rule_for_few(oddity):
                self._add(number, body, Kind.UNLIKE_SIBLINGS, len(oddity.keys))

    def mended(self, kind: Kind) -> int:
        """Returns how many objects with this kind of finding are covered by an active rule."""
        return sum(rule.reasons.get(kind, 0) for rule in self._rules.values() if rule.is_active)

    def as_yaml(self, remark: str) -> str:
        bucket = self._policy.spec.bucket
        where = bucket.model_dump(mode="json", exclude_defaults=True)
        where = {"provider": bucket.provider, **where, "secretRef": {"name": "bucket-credentials"}}
        head = self._policy.as_json() | {
            "spec": self._location | {"bucket": where, "mode": "Audit"}
        }
        if self._survey.reads_content:
            head["spec"]["readContent"] = True
        advice = "objmeta plan -f FILE shows what it would change. Then set mode: Enforce."
        lines = [*_comment(remark), *_comment(advice)]
        lines += yaml.safe_dump(head, sort_keys=False, width=math.inf).splitlines()
        return (
            "\n".join([*lines, "  rules:", *(f"    {line}" for line in self._rule_lines())]) + "\n"
        )

    def _rule_lines(self) -> Iterator[str]:
        if not any(rule.is_active for rule in self._rules.values()):
            yield from _comment("Nothing needs a rule now. This one keeps the types right.")
            yield from _lines_of(_rule_of(_KEEP_TYPES))
        for rule in self._rules.values():
            for kind, count in rule.reasons.items():
                lead = "" if rule.is_active else "If you agree, take the # off the rule. "
                yield from _comment(f"{lead}{count_of(count, 'object')}: {kind.description}.")
            yield from (line if rule.is_active else f"# {line}" for line in _lines_of(rule.body))
        for kind, found in self._survey.findings.items():
            if kind.is_fault and (left := found.count - self.mended(kind)):
                yield from _comment(
                    f"No rule is safe for {count_of(left, 'object')}: {kind.description}."
                )

    def _add(self, name: object, body: Json, kind: Kind, count: int) -> None:
        """Adds a rule, or a reason to the rule of that name. A rule that is unsound is left out.

        So is one that would take the policy over its limits.
        """
        if name in self._rules and self._rules[name].is_active != kind.is_fault:
            name = name, kind
        if name not in self._rules:
            size = len(json.dumps(body.get("match", "")))
            fits = (
                len(self._rules) + 1 < _MOST_RULES and self._characters + size < MAX_GLOB_CHARACTERS
            )
            if not (fits and self._is_sound(body)):
                return
            self._characters += size
            self._rules[name] = _Rule(body, kind.is_fault)
        self._rules[name].reasons[kind] = count

    def _add_precompressed(self) -> None:
        found = list(islice(self._survey.precompressed.globs(), _MOST_RULES * _GLOBS_PER_RULE))
        for start in range(0, len(found), _GLOBS_PER_RULE):
            globs, counts = zip(*found[start : start + _GLOBS_PER_RULE], strict=True)
            match = {"include": list(globs), "where": {CONTENT_ENCODING: ""}}
            body = {"match": match} | _action(CONTENT_ENCODING, AUTO)
            self._add(("precompressed", start), body, Kind.NO_ENCODING, sum(counts))

    def _is_sound(self, rule: Json) -> bool:
        """Whether the rule is valid, and causes no warning."""
        try:
            return not any(
                advice_on(
                    Spec.model_validate({"bucket": self._location["bucket"], "rules": [rule]})
                )
            )
        except ValidationError:
            return False

    def _is_exact(self, remedy: Remedy) -> bool:
        """Whether the remedy's `where` pattern matches no other value that the scan has seen.

        It could, since the pattern has a ? for each character that is not printable.
        """
        if not remedy.stored:
            return True
        # Such a remedy would get no rule anyway, and the search below is slow.
        if len(self._rules) >= _MOST_RULES or len(remedy.stored) > 500:
            return False
        pattern = ValuePattern(_pattern_for(remedy.stored))
        stored = remedy.stored.lower()
        others = (value for value in self._survey.values[remedy.field] if value.lower() != stored)
        return not any(pattern.matches(value) for value in others if len(value) == len(stored))


def _most_needed_first(item: tuple[Remedy, int]) -> tuple[bool, int, str]:
    """Sorts remedies for any value, such as `auto`, before those for one; then by object count."""
    return item[0].stored is not None, -item[1], ascii(item[0])


def _rule_of(remedy: Remedy) -> Json:
    where = {} if remedy.stored is None else {"where": {remedy.field: _pattern_for(remedy.stored)}}
    match = remedy.scope.match | where
    if remedy.scope is Scope.HASHED_ASSETS:
        match |= {"unless": {CACHE_CONTROL: GUARDED}}
    if source := remedy.source:
        match["where"] |= {source: "?*"}
        if remedy.field == CONTENT_TYPE:
            match["unless"] = {source: NOT_MOVED}
        return {"match": match, "set": {remedy.field: f"$({source})"}, "remove": [source]}
    return ({"match": match} if match else {}) | _action(remedy.field, remedy.wanted)


def _rule_for_few(oddity: Oddity) -> Json | None:
    """Returns a rule that gives the odd keys the usual value, or None if one is unprintable."""
    if not all(map(str.isprintable, oddity.keys)):
        return None
    regex = f"^({'|'.join(map(re2.escape, oddity.keys))})$"
    return {"match": {"regex": regex}} | _action(oddity.field, oddity.usual)


def _action(name: str, wanted: str | None) -> Json:
    return {"remove": [name]} if wanted is None else {"set": {name: wanted.replace("$(", "$$(")}}


def _pattern_for(value: str) -> str:
    escaped = re.sub(r"[][*?{}\\]", r"\\\g<0>", value)
    return "".join(character if character.isprintable() else "?" for character in escaped)


def _lines_of(rule: Json) -> list[str]:
    return yaml.safe_dump(
        [rule], default_flow_style=None, sort_keys=False, width=math.inf
    ).splitlines()


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), 92)]
