"""Compiles a whole spec, to tell which keys it selects and what it wants of each."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product

from objmeta.policy.auto import AUTO, media_type
from objmeta.policy.content_types import GENERIC_TYPES
from objmeta.policy.fields import (
    CONTENT_DISPOSITION,
    CONTENT_TYPE,
    EXPIRES,
    METADATA,
    REDIRECT,
    Fields,
)
from objmeta.policy.globs import common_prefixes
from objmeta.policy.intent import Intent, Wanted
from objmeta.policy.models import Spec
from objmeta.policy.rulebook.rules import CompiledRule, KeyFilter
from objmeta.policy.rulebook.settling import Settler
from objmeta.policy.scratch import is_scratch

# The name marks a journal's objects, so that policies which do not know its folder spare it too.
JOURNAL_SUFFIX = ".objmeta-journal.jsonl"

# REPLACE deletes these unless a rule names them. It spares the fields that describe the bytes (type
# and encoding) or their fate (storage class and expiry).
_REPLACED_HEADERS = ("cacheControl", CONTENT_DISPOSITION, "contentLanguage", EXPIRES, REDIRECT)


class Rulebook:
    """A compiled spec. `intent` is its main entry point."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._provider = spec.provider
        self._selector = KeyFilter(spec.selector)
        self.rules = [
            CompiledRule(n, rule, spec.provider, bool(spec.read_content))
            for n, rule in enumerate(spec.rules)
        ]
        # The columns of a table that the rules read, through $(row.NAME).
        self.columns = frozenset().union(*(rule.columns for rule in self.rules))
        self._needs_objects = any(rule.needs_object for rule in self.rules)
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
        return list(self._prefixes)

    @cached_property
    def _prefixes(self) -> list[str]:
        selected = common_prefixes(self._only_keys or [self._prefix], self._selector.prefixes())
        return common_prefixes(selected, (p for rule in self.rules for p in rule.keys.prefixes()))

    def intent(self, key: str, size: int | None) -> Intent | None:
        """Returns what the rules want of a key, or None if it is not selected or no rule matches.

        If the size is unknown, every rule's size limits count as met.
        """
        intent = None
        for rule in self.matching(key, size):
            intent = intent or Intent(self._provider, dict(self._unless_named), self._always_swept)
            rule.apply(intent, key)
            intent.rules.append(rule.index)
        if intent and self._needs_objects and (settler := self.settler(key, intent.rules)):
            intent.settle = settler.settle
            intent.consulted = settler.consulted
            intent.sources = settler.sources
            intent.any_rule_removes = settler.may_remove
            intent.reads_content = settler.reads_content
        return intent

    def settler(self, key: str, indexes: list[int]) -> Settler | None:
        """Returns a settler for the rules at these indexes, or None if none looks at the object."""
        rules = [self.rules[index] for index in indexes]
        if not any(rule.needs_object for rule in rules):
            return None
        replaced = Intent(self._provider, self._unless_named, self._always_swept)
        return Settler(key, rules, replaced)

    def leaves_untyped(self, intent: Intent, settled: Intent, size: int, seen: Fields) -> bool:
        """Whether a rule says `auto`, and the object still gets no real type."""
        says_auto = any(self.rules[n].outline.get(CONTENT_TYPE) == AUTO for n in intent.rules)
        left = settled.outcome(CONTENT_TYPE, seen, 0)
        return says_auto and size > 0 and media_type(left) in GENERIC_TYPES

    def deciding_rule(self, key: str, size: int, field: str) -> int | None:
        """The index of the last matching rule that names the field, whatever its conditions."""
        naming = [rule for rule in self.matching(key, size) if rule.alone(key).names(field)]
        return naming[-1].index if naming else None

    def may_share_objects(self, other: "Rulebook") -> bool:
        """False only if no key can be selected by both."""
        return any(self._overlapping_rules(other))

    def likely_disputes(self, other: "Rulebook") -> set[str]:
        """Fields on which the two may disagree, judged without seeing a key."""
        return {
            field
            for ours, theirs in self._overlapping_rules(other)
            if not (ours.consulted or theirs.consulted)  # These depend on the object.
            for field in self._outline(ours).disputes(other._outline(theirs))
        }

    def _outline(self, rule: CompiledRule) -> Intent:
        """Returns what one rule and the directive want of any key, with templates left unfilled."""
        named = {field for each in self.rules for field in each.outline}
        unnamed = {field: None for field in self._unless_named if field not in named}
        return Intent(self._provider, unnamed | rule.outline, rule.sweeps | self._always_swept)

    def _overlapping_rules(self, other: "Rulebook") -> Iterator[tuple[CompiledRule, CompiledRule]]:
        pairs = product(self._prefixes, other._prefixes)
        if not any(ours.startswith(theirs) or theirs.startswith(ours) for ours, theirs in pairs):
            return
        for ours, theirs in product(self.rules, other.rules):
            filters = product((self._selector, ours.keys), (other._selector, theirs.keys))
            if all(a.may_overlap(b) for a, b in filters):
                yield ours, theirs

    def matching(self, key: str, size: int | None) -> list[CompiledRule]:
        """Returns the rules that match by key and size. Their conditions are not tested."""
        if not self.selects(key):
            return []
        return [
            rule
            for rule in self.rules
            if (size is None or rule.min_size <= size <= rule.max_size) and rule.keys.admits(key)
        ]

    def selects(self, key: str) -> bool:
        """Whether the selector takes the key.

        Journals and scratch objects are never selected, and a folder marker only if the spec spells
        out its key.
        """
        if key.endswith(JOURNAL_SUFFIX) or is_scratch(key):
            return False
        if key.endswith("/") and key not in self._named_keys:
            return False
        if self._journal_folder and key.startswith(self._journal_folder):
            return False
        if self._only_keys is not None:
            return key in self._only_keys
        return key.startswith(self._prefix) and self._selector.admits(key)
