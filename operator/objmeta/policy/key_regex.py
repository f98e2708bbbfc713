"""Implements `match.regex`: an RE2 expression, searched anywhere in the key in linear time."""

import re
from functools import lru_cache

import re2

from objmeta.policy.fields import to_text
from objmeta.policy.globs import bounded_options
from objmeta.policy.templates import KEY_VARIABLES, Groups
from objmeta.policy.text import printable

# Captures the literal characters after a leading ^, up to one that a quantifier makes optional.
_LITERAL_START = re.compile(r"\^((?:(?:[\w/ -]|\\[./_-])(?![?*{]))*)")
_ESCAPE_OR_CLASS = re.compile(r"\\.|\[\^?\]?(?:\\.|\[:\w+:\]|[^\]\\])*\]", re.DOTALL)
_TOKEN = re.compile(r"\{(\d{1,4})(,\d{0,4})?\}|.", re.DOTALL)
_STEPS_PER_BRANCH = 3  # A choice costs a search about as much as this many characters.
_CACHE_ABOVE_STEPS = 64


class KeyRegex:
    """A compiled `match.regex`. The constructor raises ValueError for a malformed pattern."""

    def __init__(self, pattern: str) -> None:
        try:
            self._regex = re2.compile(pattern.encode(), bounded_options())
        except re2.error as error:
            cause = printable(to_text(error.args[0]), 100)
            raise ValueError(f"is not an RE2 expression ({cause}); {_advice(pattern)}") from None
        self._search = self._regex.search
        # Each key is searched several times, so the results of a costly regex are cached.
        if steps_of(pattern) > _CACHE_ABOVE_STEPS:
            self._search = lru_cache(512)(self._search)
        self._indexes = {to_text(name): index for name, index in self._regex.groupindex.items()}
        self.names = self._indexes.keys()
        if taken := sorted(self.names & {*KEY_VARIABLES}):
            raise ValueError(f"$({taken[0]}) is a variable already; give the group another name")
        start = _LITERAL_START.match(pattern)
        # Every matching key starts with this prefix, which may be empty.
        self.prefix = start[1].replace("\\", "") if start and not _may_branch(pattern) else ""

    def matches(self, key: str) -> bool:
        return self._search(key.encode("utf-8", "replace")) is not None

    def groups(self, key: str) -> Groups:
        """Returns what each named group captures, or nothing if the key does not match."""
        found = self._search(key.encode("utf-8", "replace")) if self._indexes else None
        return {name: to_text(found[n] or b"") for name, n in self._indexes.items() if found}


def steps_of(pattern: str) -> int:
    """Returns the pattern's size with every {n} written out. It bounds the work per byte of key."""
    # `groups` has the size so far of each open group, and `last` that of the item a {n} repeats.
    groups = [0]
    last = 0
    for token in _TOKEN.finditer(_ESCAPE_OR_CLASS.sub("x", pattern).replace("(?:", "(")):
        if token[1]:
            least = int(token[1])
            most = int((token[2] or "")[1:] or token[1])
            groups[-1] += last * (most - 1) + (most - least)
        elif token[0] == "(":
            groups.append(0)
        elif token[0] == ")" and groups[1:]:
            last = groups.pop()
            groups[-1] += last
        elif token[0] in "?*+|":
            groups[-1] += _STEPS_PER_BRANCH
        else:
            groups[-1] += 1
            last = 1
    return sum(groups)


def _may_branch(pattern: str) -> bool:
    """Whether the pattern may have a top-level `|`, past which a leading `^` does not reach."""
    depth = 0
    for character in _ESCAPE_OR_CLASS.sub("", pattern):
        depth += {"(": 1, ")": -1}.get(character, 0)
        if character == "|" and not depth:
            return True
    # Quoted text (\Q) and inline flags, which a quantifier may follow, are not analysed: a pattern
    # with either is assumed to branch.
    return r"\Q" in pattern or re.search(r"\(\?[-a-zA-Z]*\)", pattern) is not None


def _advice(pattern: str) -> str:
    if re.search(r"\(\?<?[=!]", pattern):
        return "it has no look-around, so put what must not match in `exclude`"
    if pattern.startswith("*") or "**" in pattern:
        return "a glob belongs in `include`"
    return "correct it, and put it in 'single quotes'"
