"""Compiles globs for keys and values to RE2, which matches any pattern in linear time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from os.path import commonprefix
from typing import Any

import re2

from objmeta.policy.fields import to_bytes

MAX_BRACE_DEPTH = 3
# The most literal prefixes or suffixes that are kept. Each prefix costs a listing request.
_MAX_AFFIXES = 64

_CLASS = r"\[(?:[!^]|\\.|[^\]\\!^])(?:\\.|[^\]\\])*\]"
_TOKEN = re.compile(rf"\*\*+/?|{_CLASS}|\\.|.", re.DOTALL)
_CLASS_MEMBER = re.compile(r"(\\.|.)(?:-(\\.|.))?", re.DOTALL)
ANY_FOLDERS = "(?:.*/)?"


def _grammar(depth: int) -> str:
    """Returns a regex for the well-formed globs whose braces nest at most this deep."""
    braces = rf"|\{{{_grammar(depth - 1)}\}}" if depth else ""
    return rf"(?:[^\\\[{{}}]|\\.|{_CLASS}{braces})*"


# What the API server can check of a glob: that its brackets and braces are closed.
WELL_FORMED = f"(?s)^{_grammar(MAX_BRACE_DEPTH)}$"


@dataclass(frozen=True)
class Wildcard:
    """A `*`, `**`, `?` or `[...]` in a parsed glob, as the regex that it stands for."""

    regex: str


@dataclass(frozen=True)
class Choice:
    """A `{a,b}` in a parsed glob."""

    branches: list[list["Node"]]


Node = str | Wildcard | Choice  # A str is one literal character.


class Globs:
    """A list of patterns, of which any may match. Raises ValueError for a malformed one."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._parsed = [parse(pattern) for pattern in patterns]
        options = re2.Options()
        options.dot_nl = options.never_capture = True
        options.log_errors = False
        try:
            self._regex = re2.compile("|".join(map(_regex, self._parsed)).encode(), options)
        except re2.error:
            raise ValueError("too large to compile; use fewer or shorter globs") from None

    def matches(self, key: str) -> bool:
        # Most keys fail on their literal ends, which is far quicker to tell.
        starts, ends = self._literal_ends
        if key.isascii() and not (key.startswith(starts) and key.endswith(ends)):
            return False
        return self._regex.fullmatch(key.encode("utf-8", "replace")) is not None

    @cached_property
    def _literal_ends(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(self.prefixes), tuple(text[::-1] for text in self._reversed_suffixes)

    @cached_property
    def prefixes(self) -> list[str]:
        """Every matching key starts with one of these."""
        return _covering_prefixes(text for nodes in self._parsed for text, _ in _affixes(nodes))

    @cached_property
    def _reversed_suffixes(self) -> list[str]:
        return _covering_prefixes(
            text for nodes in self._parsed for text, _ in _affixes(nodes, step=-1)
        )

    def may_overlap(self, other: "Globs") -> bool:
        """False only if no key can match both, as their literal ends show."""
        return bool(
            common_prefixes(self.prefixes, other.prefixes)
            and common_prefixes(self._reversed_suffixes, other._reversed_suffixes)
        )


class ValuePattern:
    """A glob over a field's whole value, in which `/` is not special and case is ignored."""

    def __init__(self, pattern: str) -> None:
        options = bounded_options()
        options.dot_nl = options.never_capture = True
        options.case_sensitive = False
        try:
            self._regex = re2.compile(_regex(parse(pattern, of_keys=False)).encode(), options)
        except re2.error:
            raise ValueError("too large to compile; shorten it") from None

    def matches(self, value: str) -> bool:
        return self._regex.fullmatch(value.encode("utf-8", "replace")) is not None


def bounded_options() -> Any:
    """Returns RE2 options with a low memory limit, since a policy may have hundreds of patterns."""
    options = re2.Options()
    options.max_mem = 2**19
    options.log_errors = False
    return options


def parse(pattern: str, *, of_keys: bool = True) -> list[Node]:
    """Parses a glob, or raises ValueError.

    With `of_keys`, `*` stops at a slash, and a glob without a slash matches in every folder.
    Otherwise the glob is for a field's value, in which a slash is not special.
    """
    nodes: list[Node] = [] if "/" in pattern or not of_keys else [Wildcard(ANY_FOLDERS)]
    enclosing: list[tuple[list[Node], Choice]] = []
    previous = "/"
    for token in _TOKEN.findall(pattern):
        if token == "{":
            if len(enclosing) == MAX_BRACE_DEPTH:
                raise ValueError(f"braces may nest {MAX_BRACE_DEPTH} deep; use several globs")
            choice = Choice([[]])
            nodes.append(choice)
            enclosing.append((nodes, choice))
            nodes = choice.branches[0]
        elif token == "," and enclosing:
            nodes = []
            enclosing[-1][1].branches.append(nodes)
        elif token == "}" and enclosing:
            nodes = enclosing.pop()[0]
        elif of_keys:
            nodes.append(_leaf(token, starts_segment=previous[-1] in "/{,"))
        else:
            nodes += _leaves_in_value(token)
        previous = token
    if enclosing:
        raise ValueError(r"a { is never closed; add } or write \{ for the character itself")
    return nodes


def _leaf(token: str, *, starts_segment: bool) -> Node:
    if token in ("[", "}", "\\"):
        raise ValueError(rf"a {token} has no partner; write \{token} for the character itself")
    if token.startswith("**"):
        if not token.endswith("/"):
            return Wildcard(".*")
        return Wildcard(ANY_FOLDERS if starts_segment else ".*/")
    if token in ("*", "?"):
        return Wildcard("[^/]*" if token == "*" else "[^/]")
    if token.startswith("["):
        return Wildcard(_character_class(token[1:-1]))
    return token[-1]


def _leaves_in_value(token: str) -> list[Node]:
    if token.startswith("*"):
        return [Wildcard(".*"), *token.lstrip("*")]
    if token.startswith("[") and len(token) > 1:
        return [Wildcard(_character_class(token[1:-1], spares_slash=False))]
    return [Wildcard(".") if token == "?" else _leaf(token, starts_segment=False)]


def _character_class(body: str, spares_slash: bool = True) -> str:
    negated = body[0] in "!^"
    ranges = "".join(_ranges(body[negated:], ord("/") if spares_slash else -1))
    if negated:
        return f"[^{'/' * spares_slash}{ranges}]" if spares_slash or ranges else "."
    if not ranges:
        raise ValueError("a [...] never matches a /; write the / outside it")
    return f"[{ranges}]"


def _ranges(body: str, slash: int) -> Iterator[str]:
    """Yields the members of a `[...]` as RE2 ranges, leaving out the code point `slash`."""
    for first, last in _CLASS_MEMBER.findall(body):
        low = ord(first[-1])
        high = ord((last or first)[-1])
        if low > high:
            raise ValueError(f"the range {first}-{last} runs backwards; write {last}-{first}")
        for start, end in ((low, min(high, slash - 1)), (max(low, slash + 1), high)):
            if start <= end:
                yield rf"\x{{{start:x}}}-\x{{{end:x}}}"


def _regex(nodes: Iterable[Node]) -> str:
    parts = []
    for node in nodes:
        if isinstance(node, Choice):
            parts.append(f"(?:{'|'.join(map(_regex, node.branches))})")
        else:
            parts.append(node.regex if isinstance(node, Wildcard) else rf"\x{{{ord(node):x}}}")
    return "".join(parts)


def _affixes(nodes: list[Node], step: int = 1) -> set[tuple[str, bool]]:
    """Returns the literal prefixes of a glob, each with whether it is the whole pattern.

    With a step of -1, it returns the literal suffixes, spelt backwards.
    """
    found = {("", True)}
    for node in nodes[::step]:
        if isinstance(node, Choice):
            tails = {tail for branch in node.branches for tail in _affixes(branch, step)}
        else:
            tails = {("", False) if isinstance(node, Wildcard) else (node, True)}
        if len(found) * len(tails) > _MAX_AFFIXES:
            tails = {("", False)}
        found = {
            (text + tail, still_open) if is_open else (text, False)
            for (text, is_open), (tail, still_open) in product(found, tails)
        }
    return found


def common_prefixes(ours: Iterable[str], theirs: Iterable[str]) -> list[str]:
    """Returns prefixes that cover the keys which start with one of ours and with one of theirs."""
    pairs = product(_covering_prefixes(ours), _covering_prefixes(theirs))
    return _covering_prefixes(max(a, b) for a, b in pairs if a.startswith(b) or b.startswith(a))


def _covering_prefixes(prefixes: Iterable[str]) -> list[str]:
    """A few disjoint prefixes, in key order, that cover the given ones."""
    disjoint: list[str] = []
    for prefix in sorted(prefixes, key=to_bytes):
        if not disjoint or not prefix.startswith(disjoint[-1]):
            disjoint.append(prefix)
    return disjoint if len(disjoint) <= _MAX_AFFIXES else [commonprefix(disjoint)]  # noqa: RUF071
