"""Counts how many objects each rule matches in a pass, and notes which globs match any."""

import base64
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from objmeta.policy.fields import CACHE_CONTROL
from objmeta.policy.globs import Globs
from objmeta.policy.intent import Intent
from objmeta.policy.lint.sites import caches_for_long, is_entry_point, long_cache_slip
from objmeta.policy.lint.slips import Slip
from objmeta.policy.rulebook import Rulebook

MOST_COMBINATIONS = 10_000
_SELECTOR = -1  # stands for the selector where a rule's index is expected


@dataclass
class Usage:
    """What the rules matched in a pass. The usages of a pass's parts can be merged."""

    matched: Counter[int] = field(default_factory=Counter)  # objects, by rule index
    # A bit set. It starts with a bit for each rule, set if that rule cached a page for long. Then
    # comes a bit for each of `_included_globs`, set if that glob matched a key.
    sightings: int = 0
    # Each combination of rules that matched one object. It is not saved in the status.
    combinations: set[tuple[int, ...]] = field(default_factory=set)

    def merge(self, other: "Usage") -> None:
        self.matched.update(other.matched)
        self.sightings |= other.sightings
        if len(self.combinations) < MOST_COMBINATIONS:
            self.combinations |= other.combinations

    def counts(self, rules: int = 0) -> list[int]:
        """Returns the number of matched objects for each rule, padded with zeros to `rules`."""
        return [self.matched[n] for n in range(max(rules, max(self.matched, default=-1) + 1))]

    def packed_sightings(self) -> str:
        width = (self.sightings.bit_length() + 7) // 8
        return base64.b64encode(self.sightings.to_bytes(width)).decode()

    @classmethod
    def unpack(cls, counts: Sequence[int], sightings: str) -> "Usage":
        return cls(Counter(dict(enumerate(counts))), int.from_bytes(base64.b64decode(sightings)))


class Census:
    """Records each object in a `Usage`. A glob is tested only until it has matched once."""

    def __init__(self, rulebook: Rulebook) -> None:
        self._rulebook = rulebook
        self._long_caching = {rule.index for rule in rulebook.rules if caches_for_long(rule)}
        # The globs that have not matched yet, by the index of their rule and then by their bit.
        self._unseen: dict[int, dict[int, str]] = {}
        for bit, owner, _, glob in _included_globs(rulebook):
            self._unseen.setdefault(owner, {})[bit] = glob
        self._any_unseen = {owner: Globs([*of.values()]) for owner, of in self._unseen.items()}

    def count(self, key: str, size: int | None, intent: Intent, usage: Usage) -> None:
        matched = usage.matched
        for index in intent.rules:
            matched[index] += 1
        usage.combinations.add(tuple(intent.rules))
        if self._any_unseen:
            for owner in (_SELECTOR, *intent.rules):
                if (unseen := self._any_unseen.get(owner)) and unseen.matches(key):
                    self._mark_matching_globs(owner, key, usage)
        if not self._long_caching.isdisjoint(intent.rules) and is_entry_point(key):
            deciding = self._rulebook.deciding_rule(key, size or 0, CACHE_CONTROL)
            if deciding in self._long_caching:
                usage.sightings |= 1 << deciding

    def _mark_matching_globs(self, owner: int, key: str, usage: Usage) -> None:
        unseen = self._unseen[owner]
        for bit in [bit for bit, glob in unseen.items() if Globs([glob]).matches(key)]:
            usage.sightings |= 1 << bit
            del unseen[bit]
        del self._any_unseen[owner]
        if unseen:
            self._any_unseen[owner] = Globs([*unseen.values()])


def usage_slips(rulebook: Rulebook, usage: Usage) -> Iterator[Slip]:
    """Warns of unused rules and globs, and of long-cached pages. The pass must be complete."""
    for rule in rulebook.rules:
        if not usage.matched[rule.index]:
            advice = "check its patterns against a whole key with objmeta inspect, or take it out"
            yield Slip(f"rules[{rule.index}]", f"it matched no object; {advice}")
        elif usage.sightings >> rule.index & 1:
            yield long_cache_slip(rule.index, "a page or a service worker that it matched")
    for bit, owner, place, glob in _included_globs(rulebook):
        has_matched = usage.matched.total() if owner == _SELECTOR else usage.matched[owner]
        if has_matched and not usage.sightings >> bit & 1:
            yield Slip(place, f"{glob} matched no object; correct it, or take it out")


def _included_globs(rulebook: Rulebook) -> Iterator[tuple[int, int, str, str]]:
    """Yields the bit, the rule's index, the place and the text of each include glob.

    A glob that is alone in its list is left out, since it has matched if its rule has.
    """
    spec = rulebook.spec
    bit = len(rulebook.rules)
    parts = [spec.selector, *(rule.match for rule in spec.rules)]
    for owner, part in enumerate(parts, _SELECTOR):
        globs = (part and part.include) or ()
        place = "selector" if owner == _SELECTOR else f"rules[{owner}].match"
        if len(globs) <= 1:
            continue
        for number, glob in enumerate(globs):
            yield bit, owner, f"{place}.include[{number}]", glob
            bit += 1
