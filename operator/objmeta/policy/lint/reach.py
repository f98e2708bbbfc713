"""Warns of rules that can never match, or never have an effect. Each such warning is proven."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from functools import cache

from objmeta.policy.fields import CONTENT_ENCODING, CONTENT_TYPE, group_of
from objmeta.policy.globs import common_prefixes
from objmeta.policy.lint.keyspace import Automaton, KeySpace, TooHardError
from objmeta.policy.lint.slips import Slip
from objmeta.policy.models import Match, Selector
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.rulebook.rules import CompiledRule

DEAD = "never has an effect"
_WHOLE_KEY = "a pattern matches the whole key, selector.prefix included"
_Globs = tuple[str, ...]


def reach_slips(rulebook: Rulebook) -> Iterator[Slip]:
    if not rulebook.prefixes():
        yield Slip("rules", f"nothing can be selected: {_WHOLE_KEY}")
        return
    reach = _Reach(rulebook)
    with contextlib.suppress(TooHardError):
        for rule in rulebook.rules:
            yield from reach.slips_of(rule)


def escaped(text: str) -> str:
    """Escapes text, so that a glob matches it literally."""
    return re.sub(r"[^\w/.-]", r"\\\g<0>", text)


def _under(prefix: str) -> _Globs:
    """Returns the globs for all the keys that start with the prefix."""
    # `{,/}` puts a slash into the glob, which makes it match from the key's start.
    return (f"{escaped(prefix)}**{{,/}}",)


def _globs(part: Selector | Match | None) -> tuple[_Globs, _Globs]:
    """Returns the include and the exclude globs, with their defaults filled in."""
    return tuple((part and part.include) or ["**"]), tuple((part and part.exclude) or ())


class _Reach:
    """Works out which keys each rule can match, and whether later rules override it there."""

    def __init__(self, rulebook: Rulebook) -> None:
        self._spec = rulebook.spec
        self._rules = rulebook.rules
        self._space = KeySpace()
        self._automaton = cache(Automaton)

    def slips_of(self, rule: CompiledRule) -> Iterator[Slip]:
        place = f"rules[{rule.index}]"
        match = self._spec.rules[rule.index].match
        if match and not self._has_key(rule):
            yield Slip(place, f"it can never match, and so {DEAD}: {self._why_unmatched(rule)}")
            return
        if match and len(globs := match.include or ()) > 1 and self._spec.selector:
            for number, glob in enumerate(globs):
                if not self._has_key(rule, only=glob):
                    why = self._why_unmatched(rule, glob)
                    yield Slip(f"{place}.match.include[{number}]", f"it can never match: {why}")
        yield from self._condition_slips(rule, place)
        yield from self._overridden(rule, place)

    def _why_unmatched(self, rule: CompiledRule, only: str | None = None) -> str:
        include, exclude = _globs(self._spec.rules[rule.index].match)
        include = (only,) if only else include
        excluded = (self._automaton(exclude), self._automaton(()))
        if not self._space.has_key([self._automaton(include)], [excluded]):
            return "its exclude takes out all that it includes; narrow that"
        prefix = self._spec.prefix
        if not prefix or include == ("**",) or include[0].startswith(prefix):
            return f"the selector leaves out all its keys; {_WHOLE_KEY}"
        return f"{_WHOLE_KEY}; write {escaped(prefix)}{include[0]}"

    def _overridden(self, rule: CompiledRule, place: str) -> Iterator[Slip]:
        fields = [*rule.outline, *rule.sweeps]
        winners = {field: by for field in fields if (by := self._overriders(rule, field))}
        differing = [f for f in winners if winners[f][0].constants.get(f) != rule.outline.get(f)]
        if not differing:
            return
        names = " and ".join(
            dict.fromkeys(f"rules[{r.index}]" for f in differing for r in winners[f])
        )
        subject = "it" if len(winners) == len(fields) else f"its {', '.join(differing)}"
        yield Slip(
            place,
            f"{subject} {DEAD}: {names} matches all its objects, and the last matching rule wins; "
            "put the general rule first, and this one after it",
        )

    def _overriders(self, rule: CompiledRule, field: str) -> list[CompiledRule]:
        """Returns the later rules that override the field on all this rule's keys, if any do.

        The search stops at the first rule that reads the field.
        """
        later = []
        for other in self._rules[rule.index + 1 :]:
            looked_at = set(other.consulted)
            # `auto` chooses the type by the encoding, so to read the type is to read that too.
            if CONTENT_TYPE in looked_at:
                looked_at.add(CONTENT_ENCODING)
            if any(field in (name, group_of(name)) for name in looked_at):
                break
            names_it = field in other.constants or (group_of(field) or field) in other.sweeps
            if names_it and self._is_unconditional_for(other, rule):
                later.append(other)
        if not later or self._has_key(rule, beyond=later):
            return []
        return next(([each] for each in later if not self._has_key(rule, beyond=[each])), later)

    def _condition_slips(self, rule: CompiledRule, place: str) -> Iterator[Slip]:
        """Warns of conditions that contradict each other, or that an earlier rule decides."""
        for condition in rule.conditions:
            field = condition.field
            at = f"{place}.match.{condition.part}.{condition.field}"
            if condition.part == "unless" and condition._replace(part="where")[:3] in [
                each[:3] for each in rule.conditions
            ]:
                yield Slip(at, "where asks for the very same, so the rule never applies; keep one")
            earlier = [
                other
                for other in self._rules[: rule.index]
                if field in other.outline or group_of(field) in other.sweeps
            ]
            if not earlier:
                continue
            last = earlier[-1]
            if not self._is_unconditional_for(last, rule):
                continue
            # `...` stands for a value that varies by object, of which nothing can be proven.
            value = last.constants.get(field, ... if field in last.outline else None)
            if isinstance(value, str | None) and not self._has_key(rule, beyond=[last]):
                verdict = "always holds" if condition.holds(value) else "never holds"
                yield Slip(
                    at,
                    f"it {verdict}: it sees the {field} that rules[{last.index}] leaves, and not "
                    "the object's own; put this rule first, or the condition on that one",
                )

    def _is_unconditional_for(self, other: CompiledRule, rule: CompiledRule) -> bool:
        """Whether globs alone decide if `other` applies to an object that `rule` matches."""
        ours, theirs = (self._spec.rules[each.index].match for each in (rule, other))
        return (
            not other.conditions
            and (theirs and theirs.regex) in (None, ours and ours.regex)
            and other.keys.hashed in (None, rule.keys.hashed)
            and other.min_size <= rule.min_size
            and rule.max_size <= other.max_size
        )

    def _has_key(
        self, rule: CompiledRule, beyond: Sequence[CompiledRule] = (), only: str | None = None
    ) -> bool:
        """Whether the rule may match a selected key that no rule in `beyond` matches.

        `only` is a glob to use in place of the rule's `include`.
        """
        include, exclude = _globs(self._spec.rules[rule.index].match)
        selected, unselected = _globs(self._spec.selector)
        prefixes = [self._spec.prefix, rule.keys.regex.prefix if rule.keys.regex else ""]
        within = [(only,) if only else include, selected, *map(_under, filter(None, prefixes))]
        outside = [(globs, ()) for globs in (exclude, unselected) if globs]
        others = [_globs(self._spec.rules[other.index].match) for other in beyond]
        return self._space.has_key(
            [self._automaton(globs) for globs in dict.fromkeys(within)],
            [(self._automaton(a), self._automaton(b)) for a, b in (*outside, *others)],
        )


def cdn_slips(rulebook: Rulebook) -> Iterator[Slip]:
    """Warns of a CDN's keyPrefix that holds no selected key, or that starts with a slash."""
    prefixes = rulebook.prefixes()
    for index, cdn in enumerate(rulebook.spec.cdn or ()):
        if prefixes and not common_prefixes(prefixes, [cdn.folder]):
            message = "the policy selects nothing in this folder, so nothing is purged; correct it"
            yield Slip(f"cdn[{index}].keyPrefix", message)
        elif cdn.folder.startswith("/"):
            yield Slip(f"cdn[{index}].keyPrefix", "keys rarely start with /; leave it out")
