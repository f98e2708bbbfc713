"""One rule, compiled: which keys it is for, and what it wants of each."""

import math
import re
from typing import NamedTuple

from objmeta.policy import templates, units
from objmeta.policy.auto import AUTO, AUTO_TYPE, AutoType, auto_encoding, auto_type
from objmeta.policy.fields import (
    CONTENT_ENCODING,
    CONTENT_TYPE,
    DELETE_AFTER,
    DELETE_AT,
    EXPIRES,
    METADATA,
    STANDARD_CLASS,
    STORAGE_CLASS,
    TAGS,
    group_of,
)
from objmeta.policy.globs import Globs, ValuePattern, common_prefixes
from objmeta.policy.intent import Intent, Wanted, Within
from objmeta.policy.key_regex import KeyRegex
from objmeta.policy.models import Match, Rule, Selector, canonical
from objmeta.policy.providers import Provider


class KeyFilter:
    def __init__(self, part: Selector | Match | None) -> None:
        self.include = Globs(part.include) if part and part.include else None
        self.exclude = Globs(part.exclude) if part and part.exclude else None
        self.regex = KeyRegex(part.regex) if isinstance(part, Match) and part.regex else None

    def admits(self, key: str) -> bool:
        if self.include and not self.include.matches(key):
            return False
        if self.regex and not self.regex.matches(key):
            return False
        return not (self.exclude and self.exclude.matches(key))

    def prefixes(self) -> list[str]:
        included = self.include.prefixes if self.include else [""]
        return common_prefixes(included, [self.regex.prefix]) if self.regex else included

    def may_overlap(self, other: "KeyFilter") -> bool:
        if self.include and other.include and not self.include.may_overlap(other.include):
            return False
        return not (self.regex or other.regex) or bool(
            common_prefixes(self.prefixes(), other.prefixes())
        )


class CompiledRule:
    def __init__(self, index: int, rule: Rule, provider: Provider) -> None:
        match = rule.match
        self.index = index
        self.keys = KeyFilter(match)
        self.conditions = conditions_of(match, provider)
        self.min_size = units.byte_count(match.min_size) if match and match.min_size else 0
        self.max_size = (
            units.byte_count(match.max_size) if match and match.max_size is not None else math.inf
        )
        self._provider = provider
        removals = [canonical(name) for name in rule.remove or ()]
        self.sweeps = frozenset(group for group in (METADATA, TAGS) if group[:-1] in removals)
        self.constants: dict[str, Wanted] = {
            name: STANDARD_CLASS if name == STORAGE_CLASS else None
            for name in removals
            if f"{name}." not in self.sweeps
        }
        self._by_key: dict[str, templates.Renderer] = {}
        self._auto_charset: str | None = None  # empty for a plain auto
        declared = rule.set.by_field() if rule.set else {}
        for name, text in declared.items():
            if name == CONTENT_TYPE and re.fullmatch(AUTO_TYPE, text):
                self._auto_charset, declared[name] = text.partition(";")[2].strip(), AUTO
            elif (name, text) == (CONTENT_ENCODING, AUTO):
                self._by_key[name] = _encoding_of
            elif templates.has_variables(text):
                self._by_key[name] = templates.renderer(name, text, provider)
            else:
                self.constants[canonical(name)] = _constant(name, text, provider)
        # What the rule wants of any key, with templates standing for their values.
        self.outline = {canonical(name): text for name, text in declared.items()} | self.constants

    def apply(self, intent: Intent, key: str) -> None:
        if self.sweeps:
            intent.swept |= self.sweeps
            intent.wanted = {
                n: v for n, v in intent.wanted.items() if group_of(n) not in self.sweeps
            }
        intent.wanted.update(self.constants)
        # An unknown extension or an empty result leaves the field as earlier rules had it.
        if self._by_key:
            groups = self.keys.regex.groups(key) if self.keys.regex else templates.NO_GROUPS
            for name, render in self._by_key.items():
                if value := render(key, groups):
                    intent.wanted[name] = value
        if self._auto_charset is not None:
            earlier = intent.wanted.get(CONTENT_TYPE)
            declared = earlier.declared if isinstance(earlier, AutoType) else earlier
            declared = declared if isinstance(declared, str) else None
            if auto := auto_type(key, self._auto_charset, declared):
                intent.wanted[CONTENT_TYPE] = auto

    def alone(self, key: str) -> Intent:
        intent = Intent(self._provider)
        self.apply(intent, key)
        return intent


def _encoding_of(key: str, groups: templates.Groups = templates.NO_GROUPS) -> str:
    return auto_encoding(key) or ""


def _constant(name: str, text: str, provider: Provider) -> Wanted:
    if name == DELETE_AFTER:
        return Within(units.seconds(text))
    if name in (EXPIRES, DELETE_AT) and (moment := units.instant(text)):
        return units.http_date(moment) if name == EXPIRES else units.rfc_3339(moment.timestamp())
    return templates.renderer(name, text, provider)("")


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
