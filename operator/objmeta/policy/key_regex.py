"""`match.regex`: RE2, which takes linear time, searched anywhere in the key."""

import re
from functools import lru_cache

import re2

from objmeta.policy.fields import to_text
from objmeta.policy.globs import bounded_options
from objmeta.policy.templates import KEY_VARIABLES, Groups
from objmeta.policy.text import printable

# Literal characters that no quantifier makes optional.
_LITERAL_START = re.compile(r"\^((?:(?:[\w/ -]|\\[./_-])(?![?*{]))*)")
_ESCAPE_OR_CLASS = re.compile(r"\\.|\[\^?\]?(?:\\.|\[:\w+:\]|[^\]\\])*\]", re.DOTALL)
_TOKEN = re.compile(r"\{(\d{1,4})(,\d{0,4})?\}|.", re.DOTALL)
_BRANCH = 3  # A choice costs a search about as much as this many characters.
_COSTLY = 64


class KeyRegex:
    """Raises ValueError for a malformed one."""

    def __init__(self, pattern: str) -> None:
        try:
            self._regex = re2.compile(pattern.encode(), bounded_options())
        except re2.error as error:
            cause = printable(to_text(error.args[0]), 100)
            raise ValueError(f"is not an RE2 expression ({cause}); {_advice(pattern)}") from None
        self._search = self._regex.search
        if steps_of(pattern) > _COSTLY:  # One object's key is searched several times.
            self._search = lru_cache(512)(self._search)
        self._indexes = {to_text(name): index for name, index in self._regex.groupindex.items()}
        self.names = self._indexes.keys()
        if taken := sorted(self.names & {*KEY_VARIABLES}):
            raise ValueError(f"$({taken[0]}) is a variable already; give the group another name")
        start = _LITERAL_START.match(pattern)
        # Every matching key starts with it.
        self.prefix = start[1].replace("\\", "") if start and not _may_branch(pattern) else ""

    def matches(self, key: str) -> bool:
        return self._search(key.encode("utf-8", "replace")) is not None

    def groups(self, key: str) -> Groups:
        found = self._search(key.encode("utf-8", "replace")) if self._indexes else None
        return {name: to_text(found[n] or b"") for name, n in self._indexes.items() if found}


def steps_of(pattern: str) -> int:
    """Its size with every {n} written out, which bounds the work for each byte of a key."""
    groups, last = [0], 0
    for token in _TOKEN.finditer(_ESCAPE_OR_CLASS.sub("x", pattern).replace("(?:", "(")):
        if token[1]:
            least, most = int(token[1]), int((token[2] or "")[1:] or token[1])
            groups[-1] += last * (most - 1) + (most - least)
        elif token[0] == "(":
            groups.append(0)
        elif token[0] == ")" and groups[1:]:
            last = groups.pop()
            groups[-1] += last
        elif token[0] in "?*+|":
            groups[-1] += _BRANCH
        else:
            groups[-1], last = groups[-1] + 1, 1
    return sum(groups)


def _may_branch(pattern: str) -> bool:
    """Whether it has a `|` outside all parentheses, past which a leading `^` does not reach."""
    depth = 0
    for character in _ESCAPE_OR_CLASS.sub("", pattern):
        depth += {"(": 1, ")": -1}.get(character, 0)
        if character == "|" and not depth:
            return True
    # Neither quoted text nor a quantifier after flags is worth understanding.
    return r"\Q" in pattern or re.search(r"\(\?[-a-zA-Z]*\)", pattern) is not None


def _advice(pattern: str) -> str:
    if re.search(r"\(\?<?[=!]", pattern):
        return "it has no look-around, so put what must not match in `exclude`"
    if pattern.startswith("*") or "**" in pattern:
        return "a glob belongs in `include`"
    return "correct it, and put it in 'single quotes'"
