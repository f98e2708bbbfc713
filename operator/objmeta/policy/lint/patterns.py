"""Warns of patterns that are written in another tool's syntax, and suggests a translation."""

import re
from collections.abc import Iterator

from objmeta.policy.content_types import KNOWN_TYPES
from objmeta.policy.lint.slips import Slip, filters_of, globs_of
from objmeta.policy.models import Match, Spec

_LOOKS_LIKE_REGEX = re.compile(r"^\^|\$$|\.\+|\\[.dw]|\(\.\*\)|^\.\*[./]")
_NEGATED_GROUP = re.compile(r"!\(([^()]*)\)")
_GROUP = re.compile(r"([@+?])\(([^()]*)\)|\(([^()]*\|[^()]*)\)")
_REPETITION = r"\{\d+(?:,\d*)?\}"
_GLOB_TOKEN = re.compile(rf"\*\*/?|(?:\[[^\]]+\]|\?)(?:{_REPETITION})?|\\.|.", re.DOTALL)
_AS_REGEX = {"**/": "(.*/)?", "**": ".*", "*": "[^/]*", "{": "(", "}": ")"}


def pattern_slips(spec: Spec) -> Iterator[Slip]:
    for place, glob in globs_of(spec):
        if fault := _fault_in_glob(glob, is_exclude=".exclude" in place):
            yield Slip(place, fault)
    if "*" in spec.prefix:
        yield Slip(
            "selector.prefix", "it is plain text, not a glob; put patterns in selector.include"
        )
    for place, text in (("selector.prefix", spec.prefix), *globs_of(spec)):
        if lead := re.match(r"\.?/|(s3|obs|swift)://[^/]+/", text):
            rest = text.removeprefix(lead[0]) or "it without"
            yield Slip(place, f"it starts with {lead[0]}, which few keys do; write {rest}")
    for place, part in filters_of(spec):
        if isinstance(part, Match):
            yield from _match_slips(place, part)


def _fault_in_glob(glob: str, *, is_exclude: bool) -> str | None:
    if glob.startswith("!") and not glob.startswith("!("):
        if is_exclude:
            return f"! does not negate here; give {glob[1:]} a later rule of its own"
        return f'! does not negate here; write exclude: ["{glob[1:]}"]'
    if _LOOKS_LIKE_REGEX.search(glob):
        fix = "write it as a glob" if is_exclude else f"in a rule's match, write regex: '{glob}'"
        return f"this is read as a glob, not as a regular expression; {fix}"
    if negated := _NEGATED_GROUP.search(glob):
        whole, part = (glob.replace(negated[0], t) for t in ("*", _choice(negated[1])))
        return f'!(...) is plain text here; write include: ["{whole}"], exclude: ["{part}"]'
    if _GROUP.search(glob):
        braced = _GROUP.sub(lambda m: _choice((m[2] or m[3] or "") + "|" * (m[1] == "?")), glob)
        return f"(...) is plain text here; write {braced}"
    if re.search(rf"[\]?]{_REPETITION}", glob):
        fix = (
            "repeat the class"
            if is_exclude
            else f"in a rule's match, write regex: '{_regex(glob)}'"
        )
        return f"a glob has no repetition, and reads the number as text; {fix}"
    if re.search(r"\{[^{}]*, ", glob):
        return f"in {glob}, the space after the comma is part of the name; take it out"
    return _fault_in_shape(glob)


def _fault_in_shape(glob: str) -> str | None:
    """Finds the mistakes in how a glob lists patterns, or spells folders and extensions."""
    items = re.split(r" *[,;|] *| +(?=\*)", glob)
    if "{" not in glob and len(items) > 1 and all("*" in item for item in items):
        return f"this is one glob; for several, write [{', '.join(map(_quoted, items))}]"
    if re.search(r"\w\\(\*\.|\*\*|[A-Za-z])", glob):
        return "keys have / between folders, and \\ escapes; write " + glob.replace("\\", "/")
    if glob.endswith("/") and not glob.endswith("**/"):
        return f"it matches only the folder's marker; for what is in it, write {glob}**"
    if glob[0] == "." and glob[1:].lower() in KNOWN_TYPES:
        return f"it matches only a file named {glob}; write *{glob}"
    if re.match(r"\*[A-Za-z_][^/]*/", glob):
        crossing = re.sub(r"\*+", "**", glob)
        return f"* stops at / here, unlike in the AWS CLI; for nested keys, write {crossing}"
    return None


def _match_slips(place: str, match: Match) -> Iterator[Slip]:
    if regex := match.regex:
        if literal := re.fullmatch(r"/(.*(?:\$|\\\.\w+))/(i?)g?", regex):
            bare = "(?i)" * len(literal[2]) + literal[1]
            yield Slip(f"{place}.regex", f"the slashes are part of it here; write '{bare}'")
        elif regex.startswith("^/"):
            yield Slip(f"{place}.regex", f"few keys start with /; write '^{regex[2:]}'")
        elif re.search(r"\\\\[.dw]", regex):
            single = regex.replace("\\\\", "\\")
            yield Slip(f"{place}.regex", f"\\\\ is a backslash in the key; write '{single}'")
    for name, patterns in (("where", match.where), ("unless", match.unless)):
        for field, pattern in (patterns or {}).items():
            if fault := _fault_in_value_pattern(field, pattern, name):
                yield Slip(f"{place}.{name}.{field}", fault)


def _fault_in_value_pattern(field: str, pattern: str, part: str) -> str | None:
    if pattern.startswith("!"):
        other = "unless" if part == "where" else "where"
        return f'! does not negate here; write {other}: {{{field}: "{pattern[1:]}"}}'
    if "|" in pattern:
        return f'| is plain text here; write "{_choice(pattern.strip("^$()"))}"'
    if _LOOKS_LIKE_REGEX.search(pattern) or re.search(r"^\.\*|[/=]\.\*$", pattern):
        return (
            'this is a glob over the whole value, not a regular expression; write it like "text/*"'
        )
    if pattern == "*":
        return '"*" matches an absent field too; for one that is present, write "?*"'
    if (field, pattern) == ("cacheControl", "private"):
        return (
            'a pattern must match the whole value; to cover "private, max-age=0", write "*private*"'
        )
    return None


def _choice(alternatives: str) -> str:
    """Turns `a|b` into the glob `{a,b}`."""
    return f"{{{alternatives.replace('|', ',')}}}" if "|" in alternatives else alternatives


def _quoted(text: str) -> str:
    return f'"{text}"'


def _regex(glob: str) -> str:
    """Translates a glob into a regex, keeping each {n} as a repetition."""
    parts = []
    depth = 0
    for token in _GLOB_TOKEN.findall(glob):
        depth += {"{": 1, "}": -1}.get(token, 0)
        if token in _AS_REGEX:
            parts.append(_AS_REGEX[token])
        elif token[0] in "[?":
            parts.append(token.replace("[!", "[^") if token[0] == "[" else "[^/]" + token[1:])
        else:
            parts.append(
                "|"
                if token == "," and depth
                else re.sub(r"([.+()|^$*?{}\[\]\\])", r"\\\1", token[-1])
            )
    body = "".join(parts) + "$"
    if "/" in glob:
        return f"^{body}"
    return body.removeprefix("[^/]*") if body.startswith("[^/]*") else f"(^|/){body}"
