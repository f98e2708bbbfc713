"""Compiles one rule, to tell which keys it is for and what it wants of each."""

import math
import re
from typing import NamedTuple

from objmeta.policy import templates, units
from objmeta.policy.auto import AUTO, AUTO_TYPE, AutoType, auto_encoding, auto_type
from objmeta.policy.content import CODING, encoding_by_bytes, type_by_bytes
from objmeta.policy.fields import (
    CONTENT_DISPOSITION,
    CONTENT_ENCODING,
    CONTENT_TYPE,
    DELETE_AFTER,
    DELETE_AT,
    EXPIRES,
    METADATA,
    STANDARD_CLASS,
    STORAGE_CLASS,
    TAGS,
    Fields,
    group_of,
)
from objmeta.policy.globs import Globs, ValuePattern, common_prefixes
from objmeta.policy.hashed import is_hashed
from objmeta.policy.intent import Intent, Wanted, Within
from objmeta.policy.key_regex import KeyRegex
from objmeta.policy.models import Match, Rule, Selector, canonical
from objmeta.policy.moves import Copy
from objmeta.policy.providers import Provider
from objmeta.policy.rulebook.stored_values import StoredValue


class KeyFilter:
    """The part of a selector or a match that looks only at the key. Without one, all keys pass."""

    def __init__(self, part: Selector | Match | None) -> None:
        self.include = Globs(part.include) if part and part.include else None
        self.exclude = Globs(part.exclude) if part and part.exclude else None
        self.regex = KeyRegex(part.regex) if isinstance(part, Match) and part.regex else None
        self.hashed = part.hashed if isinstance(part, Match) else None

    def admits(self, key: str) -> bool:
        if self.include and not self.include.matches(key):
            return False
        if self.regex and not self.regex.matches(key):
            return False
        if self.hashed is not None and is_hashed(key) != self.hashed:
            return False
        return not (self.exclude and self.exclude.matches(key))

    def prefixes(self) -> list[str]:
        """Returns prefixes, one of which every admitted key starts with."""
        included = self.include.prefixes if self.include else [""]
        return common_prefixes(included, [self.regex.prefix]) if self.regex else included

    def may_overlap(self, other: "KeyFilter") -> bool:
        """False only if no key can pass both filters."""
        if self.include and other.include and not self.include.may_overlap(other.include):
            return False
        if {self.hashed, other.hashed} == {True, False}:
            return False
        return not (self.regex or other.regex) or bool(
            common_prefixes(self.prefixes(), other.prefixes())
        )


class CompiledRule:
    """One rule, with its values sorted by what they depend on: nothing, the key, or the object."""

    def __init__(
        self, index: int, rule: Rule, provider: Provider, reads_content: bool = False
    ) -> None:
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
        # The groups that the rule removes as a whole.
        self.sweeps = frozenset(group for group in (METADATA, TAGS) if group[:-1] in removals)
        self.constants: dict[str, Wanted] = {
            name: STANDARD_CLASS if name == STORAGE_CLASS else None
            for name in removals
            if f"{name}." not in self.sweeps
        }
        self._by_key: dict[str, templates.Renderer] = {}
        self._auto_charset: str | None = (
            None  # None without auto, and "" for auto without a charset
        )
        self._stored_values: list[StoredValue] = []
        declared = rule.set.by_field() if rule.set else {}
        groups = self.keys.regex.names if self.keys.regex else ()
        for name, text in declared.items():
            if name == CONTENT_TYPE and re.fullmatch(AUTO_TYPE, text):
                self._auto_charset = text.partition(";")[2].strip()
                declared[name] = AUTO
            elif (name, text) == (CONTENT_ENCODING, AUTO):
                self._by_key[name] = _encoding_of
            elif stored := StoredValue(name, text, provider, groups):
                self._stored_values.append(stored)
            elif templates.has_variables(text):
                self._by_key[name] = templates.renderer(name, text, provider)
            else:
                self.constants[canonical(name)] = _constant(name, text, provider)
        # What the rule wants of any key, with templates standing for their values.
        self.outline = {canonical(name): text for name, text in declared.items()} | self.constants
        has_auto = self._auto_charset is not None or declared.get(CONTENT_ENCODING) == AUTO
        self.reads_content = reads_content and has_auto
        self.columns = frozenset(name for each in self._stored_values for name in each.columns)
        # The fields that the rule reads, in a condition or a variable.
        self.consulted = frozenset(each.field for each in self.conditions).union(
            *(each.reads for each in self._stored_values)
        )
        # A (target, source) pair for each stored field that a value is made from.
        self.sources = tuple(
            (each.field, name) for each in self._stored_values for name in sorted(each.reads)
        )
        self.needs_object = bool(self.conditions or self._stored_values or self.reads_content)

    def apply(self, intent: Intent, key: str) -> None:
        """Adds what this rule wants, as far as the key tells.

        A value that needs the object is added as its unfilled template.
        """
        self._apply_by_key(intent, key)
        for stored in self._stored_values:
            intent.wanted[stored.field] = self.outline[stored.field]

    def apply_to(self, intent: Intent, key: str, seen: Fields, now: float) -> list[Copy]:
        """Adds what this rule wants of one object, and returns the copies that it attempted.

        `seen` is the object's fields, with what its bytes and its row have shown.
        """
        groups = self._groups(key) if self._stored_values else templates.NO_GROUPS
        before = Intent(self._provider, dict(intent.wanted), intent.swept)

        def lookup(name: str) -> str | None:
            return before.outcome(name, seen, now)

        self._apply_by_key(intent, key)
        faults = {name: fault for name, fault in intent.withheld if not self._replaces(name)}
        copies = []
        for stored in self._stored_values:
            target = stored.field
            value, fault = stored.render(key, groups, lookup)
            if stored.reads:
                sources = tuple((name, lookup(name)) for name in sorted(stored.reads))
                copies.append(Copy(self.index, target, sources, value, fault))
            if value is not None:
                intent.wanted[target] = value
                intent.sources += tuple((target, name) for name in stored.reads)
                faults.pop(target, None)
                continue
            # The field stays as the earlier rules left it, even if this rule sweeps its group.
            if group_of(target) in self.sweeps:
                intent.wanted[target] = lookup(target)
            if fault:
                faults[target] = fault
        intent.withheld = tuple(faults.items())
        if self.reads_content and CODING in seen:
            self._apply_bytes(intent, key, seen, now, lookup(CONTENT_ENCODING))
        return copies

    def _replaces(self, name: str) -> bool:
        """Whether it no longer matters what the earlier rules made of the field."""
        return name in self.constants or group_of(name) in self.sweeps

    def _apply_bytes(
        self, intent: Intent, key: str, seen: Fields, now: float, encoding: str | None
    ) -> None:
        """Corrects `auto` by the first bytes. `encoding` is what the earlier rules have left."""
        if self.outline.get(CONTENT_ENCODING) == AUTO:
            disposition = intent.outcome(CONTENT_DISPOSITION, seen, now)
            wanted = encoding_by_bytes(key, encoding, disposition, seen)
            # An encoding that the bytes prove is always named, so that no lower policy removes it.
            is_proven = wanted and wanted == seen[CODING]
            if is_proven or wanted != intent.outcome(CONTENT_ENCODING, seen, now):
                intent.wanted[CONTENT_ENCODING] = wanted
        if self._auto_charset is not None:
            by_name, encoding = (
                intent.outcome(n, seen, now) for n in (CONTENT_TYPE, CONTENT_ENCODING)
            )
            if found := type_by_bytes(key, by_name, seen.get(CONTENT_TYPE), encoding, seen):
                intent.wanted[CONTENT_TYPE] = found

    def _groups(self, key: str) -> templates.Groups:
        return self.keys.regex.groups(key) if self.keys.regex else templates.NO_GROUPS

    def _apply_by_key(self, intent: Intent, key: str) -> None:
        if self.sweeps:
            intent.swept |= self.sweeps
            intent.wanted = {
                n: v for n, v in intent.wanted.items() if group_of(n) not in self.sweeps
            }
        intent.wanted.update(self.constants)
        # An unknown extension or an empty result leaves the field as earlier rules had it.
        if self._by_key:
            groups = self._groups(key)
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
        """Returns what this rule would want of the key if it were the only one."""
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


class RuleCondition(NamedTuple):
    """One entry of a rule's `where` or `unless`."""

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


def conditions_of(match: Match | None, provider: Provider) -> list[RuleCondition]:
    parts = {"where": match.where, "unless": match.unless} if match else {}
    return [
        RuleCondition(
            part,
            canonical(name),
            pattern,
            ValuePattern(pattern),
            provider.blank_content_types if name == CONTENT_TYPE else (),
        )
        for part, patterns in parts.items()
        for name, pattern in (patterns or {}).items()
    ]
