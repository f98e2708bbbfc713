"""A spec, compiled: which keys it selects, and what it wants of each."""

import math
from collections.abc import Callable, Iterator
from itertools import product

from objmeta.policy import templates, units
from objmeta.policy.content_types import CONTENT_TYPES
from objmeta.policy.fields import (
    CONTENT_DISPOSITION,
    CONTENT_TYPE,
    DELETE_AFTER,
    DELETE_AT,
    EXPIRES,
    METADATA,
    REDIRECT,
    STANDARD_CLASS,
    STORAGE_CLASS,
    TAGS,
    group_of,
)
from objmeta.policy.globs import Globs, common_prefixes
from objmeta.policy.intent import Intent, MediaType, Wanted, Within
from objmeta.policy.models import Match, Rule, Selector, Spec, canonical
from objmeta.policy.providers import Provider
from objmeta.policy.scratch import is_scratch

# The name marks a journal's objects, so that policies which do not know its folder spare it too.
JOURNAL_SUFFIX = ".objmeta-journal.jsonl"

# What REPLACE deletes unasked. The other headers describe the bytes or their fate.
_REPLACED_HEADERS = ("cacheControl", CONTENT_DISPOSITION, "contentLanguage", EXPIRES, REDIRECT)
_MEDIA_TYPES = {extension: MediaType(name) for extension, name in CONTENT_TYPES.items()}


class Rulebook:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._provider = spec.provider
        self._selector = _KeyFilter(spec.selector)
        self._rules = [_CompiledRule(rule, spec.provider) for rule in spec.rules]
        self._prefix = spec.prefix
        self._journal_folder = spec.own_journal_folder
        self._only_keys = {name.key for name in spec.named_objects} or None
        self._named_keys = set(self._only_keys or ())
        for part in (spec.selector, *(rule.match for rule in spec.rules)):
            self._named_keys.update((part and part.include) or ())
        replaces = spec.directive == "REPLACE"
        self._unless_named: dict[str, Wanted] = dict.fromkeys(_REPLACED_HEADERS if replaces else ())
        self._always_swept = frozenset([METADATA] if replaces else ())

    def prefixes(self) -> list[str]:
        """Disjoint prefixes, in key order, under which all the selected keys lie."""
        selected = common_prefixes(self._only_keys or [self._prefix], self._selector.prefixes())
        return common_prefixes(selected, (p for rule in self._rules for p in rule.keys.prefixes()))

    def intent(self, key: str, size: int | None) -> Intent | None:
        """None if the object is not selected. Where the size is unknown, any size matches."""
        intent = None
        for _, rule in self._matching(key, size):
            intent = intent or Intent(self._provider, dict(self._unless_named), self._always_swept)
            rule.apply(intent, key)
        return intent

    def deciding_rule(self, key: str, size: int, field: str) -> int | None:
        """The index of the last matching rule that names the field."""
        for index, rule in reversed(list(self._matching(key, size))):
            alone = Intent(self._provider)
            rule.apply(alone, key)
            if alone.names(field):
                return index
        return None

    def may_share_objects(self, other: "Rulebook") -> bool:
        """False only if no key can be selected by both."""
        return any(self._overlapping_rules(other))

    def likely_disputes(self, other: "Rulebook") -> set[str]:
        """Fields on which the two may disagree, judged without seeing a key."""
        return {
            field
            for ours, theirs in self._overlapping_rules(other)
            for field in self._outline(ours).disputes(other._outline(theirs))
        }

    def _outline(self, rule: "_CompiledRule") -> Intent:
        named = {field for each in self._rules for field in each.outline}
        unnamed = {field: None for field in self._unless_named if field not in named}
        return Intent(self._provider, unnamed | rule.outline, rule.sweeps | self._always_swept)

    def _overlapping_rules(
        self, other: "Rulebook"
    ) -> Iterator[tuple["_CompiledRule", "_CompiledRule"]]:
        if not common_prefixes(self.prefixes(), other.prefixes()):
            return
        for ours, theirs in product(self._rules, other._rules):
            filters = product((self._selector, ours.keys), (other._selector, theirs.keys))
            if all(a.may_overlap(b) for a, b in filters):
                yield ours, theirs

    def _matching(self, key: str, size: int | None) -> Iterator[tuple[int, "_CompiledRule"]]:
        if self._selects(key):
            for index, rule in enumerate(self._rules):
                if (size is None or rule.min_size <= size <= rule.max_size) and rule.keys.admits(
                    key
                ):
                    yield index, rule

    def _selects(self, key: str) -> bool:
        if key.endswith(JOURNAL_SUFFIX) or is_scratch(key):
            return False
        if key.endswith("/") and key not in self._named_keys:
            return False
        if self._journal_folder and key.startswith(self._journal_folder):
            return False
        if self._only_keys is not None:
            return key in self._only_keys
        return key.startswith(self._prefix) and self._selector.admits(key)


class _KeyFilter:
    def __init__(self, part: Selector | Match | None) -> None:
        self._include = Globs(part.include) if part and part.include else None
        self._exclude = Globs(part.exclude) if part and part.exclude else None

    def admits(self, key: str) -> bool:
        if self._include and not self._include.matches(key):
            return False
        return not (self._exclude and self._exclude.matches(key))

    def prefixes(self) -> list[str]:
        return self._include.prefixes if self._include else [""]

    def may_overlap(self, other: "_KeyFilter") -> bool:
        return not (self._include and other._include) or self._include.may_overlap(other._include)


class _CompiledRule:
    def __init__(self, rule: Rule, provider: Provider) -> None:
        match = rule.match
        self.keys = _KeyFilter(match)
        self.min_size = units.byte_count(match.min_size) if match and match.min_size else 0
        self.max_size = (
            units.byte_count(match.max_size) if match and match.max_size is not None else math.inf
        )
        removals = [canonical(name) for name in rule.remove or ()]
        self.sweeps = frozenset(group for group in (METADATA, TAGS) if group[:-1] in removals)
        self._constants: dict[str, Wanted] = {
            name: STANDARD_CLASS if name == STORAGE_CLASS else None
            for name in removals
            if f"{name}." not in self.sweeps
        }
        self._by_key: dict[str, Callable[[str], Wanted]] = {}
        declared = rule.set.by_field() if rule.set else {}
        for name, text in declared.items():
            if (name, text) == (CONTENT_TYPE, "auto"):
                self._by_key[name] = _media_type_of
            elif templates.has_variables(text):
                self._by_key[name] = templates.renderer(name, text, provider)
            else:
                self._constants[canonical(name)] = _constant(name, text, provider)
        # What the rule wants of any key, with templates standing for their values.
        self.outline = self._constants | {name: declared[name] for name in self._by_key}

    def apply(self, intent: Intent, key: str) -> None:
        if self.sweeps:
            intent.swept |= self.sweeps
            intent.wanted = {
                n: v for n, v in intent.wanted.items() if group_of(n) not in self.sweeps
            }
        intent.wanted.update(self._constants)
        for name, value_for in self._by_key.items():
            # An unknown extension or an empty result leaves the field as earlier rules had it.
            if value := value_for(key):
                intent.wanted[name] = value


def _media_type_of(key: str) -> MediaType | None:
    return _MEDIA_TYPES.get(templates.extension(key).lower())


def _constant(name: str, text: str, provider: Provider) -> Wanted:
    if name == DELETE_AFTER:
        return Within(units.seconds(text))
    if name in (EXPIRES, DELETE_AT) and (moment := units.instant(text)):
        return units.http_date(moment) if name == EXPIRES else units.rfc_3339(moment.timestamp())
    return templates.renderer(name, text, provider)("")
