"""Reads a Cache-Control value as caches do, by RFC 9111."""

import re
from difflib import get_close_matches

from objmeta.policy import units

_IN_SECONDS = ("max-age", "s-maxage", "stale-if-error", "stale-while-revalidate")
_WITH_FIELD_NAMES = ("no-cache", "private")
_WITHOUT_ARGUMENT = (
    *("immutable", "must-revalidate", "must-understand", "no-store", "no-transform"),
    *("proxy-revalidate", "public"),
)
_KNOWN = (*_IN_SECONDS, *_WITH_FIELD_NAMES, *_WITHOUT_ARGUMENT)
_REQUEST_DIRECTIVES = ("max-stale", "min-fresh", "only-if-cached")
_MADE_UP_DIRECTIVE = re.compile(r"\d.*|always|cache|false|forever|never|no|none|off|on|true|yes")
_TOKEN = r"[\w!#$%&'*+.^`|~-]+"
_MEMBER = re.compile(r'(?:"[^"]*"|[^,])+')
_DIRECTIVE = re.compile(rf'({_TOKEN})(?:=({_TOKEN}|"[^"]*"))?')


def fault_in(value: str) -> str | None:
    """Returns a message that says what is wrong with the value and how to fix it, or None."""
    if bare := re.fullmatch(r"(?i)cache-control *: *(.*)", value):
        return f'the header\'s name is not part of its value; write "{bare[1]}"'
    if value.strip().isdecimal():
        return f"caches ignore a bare number; write max-age={value.strip()}"
    seen: dict[str, str | None] = {}
    for member in filter(None, map(str.strip, _MEMBER.findall(value))):
        if not (directive := _DIRECTIVE.fullmatch(member)):
            return f'caches ignore "{member}"; {_syntax_fix(value)}'
        name = directive[1].lower()
        argument = directive[2] and directive[2].strip('"')
        if name in seen:
            return f"{name} is given twice, and caches differ in which they take; keep one"
        if fault := _fault_in_directive(name, argument):
            return fault
        seen[name] = argument
    return _contradiction(seen)


def mended(value: str) -> str | None:
    """Returns what the author evidently meant, and never a value that caches more than that.

    A sound value is returned as it is. The result is None if no part of it means anything.
    """
    if not fault_in(value):
        return value
    text = re.sub(r"^cache-control *: *", "", value.strip().lower())
    members = _MEMBER.findall(text)
    if not all(_DIRECTIVE.fullmatch(member.strip()) for member in members):
        members = _with_usual_syntax(text).split(", ")
    kept: dict[str, str | None] = {}
    for member in map(str.strip, members):
        name, _, argument = (f"max-age={member}" if member.isdecimal() else member).partition("=")
        name = next(iter(get_close_matches(name, _KNOWN, n=1, cutoff=0.8)), name)
        if name in _IN_SECONDS:
            seconds = _seconds(argument.strip('"'), otherwise=0)
            kept[name] = str(min(seconds, int(kept.get(name) or seconds)))
        elif name in _KNOWN and not (
            name in _WITHOUT_ARGUMENT and argument in ("false", "no", "0")
        ):
            kept[name] = None
    for veto, vetoed in (("private", "public"), ("no-store", "max-age"), ("no-cache", "max-age")):
        if veto in kept:
            kept.pop(vetoed, None)
    return ", ".join(f"{n}={v}" if v else n for n, v in kept.items()) or None


def browser_lifetime(value: str) -> int:
    """The seconds for which a browser uses its copy without asking."""
    seconds = re.search(r'(?i)(?:^|,) *max-age="?(\d{1,12})"? *(?:,|$)', value)
    is_checked = re.search(r"(?i)(?:^|,) *no-(cache|store) *(?:,|$)", value)
    return int(seconds[1]) if seconds and not is_checked else 0


def _with_usual_syntax(value: str) -> str:
    """Rewrites the separators, so that "public; max-age: 60" becomes "public, max-age=60"."""
    return re.sub(r"[ ,;]+", ", ", re.sub(r" *[:=] *| +(?=\d)", "=", value.strip(" ;")))


def _syntax_fix(value: str) -> str:
    usual = _with_usual_syntax(value)
    is_sound = all(map(_DIRECTIVE.fullmatch, usual.split(", "))) and not fault_in(usual)
    return f'write "{usual}"' if is_sound else 'write it like "public, max-age=300"'


def _fault_in_directive(name: str, argument: str | None) -> str | None:
    if name in _IN_SECONDS:
        if argument and argument.isascii() and argument.isdecimal():
            return None
        return f"caches ignore {name} unless it is whole seconds; write {name}={_seconds(argument)}"
    if name in _WITHOUT_ARGUMENT and argument is not None:
        return f"{name} takes no value; write it alone, or leave it out"
    if name in _REQUEST_DIRECTIVES:
        return f"{name} is for requests, and means nothing on an object; take it out"
    # A CDN may have directives of its own, so only a near miss is taken for a slip.
    if name not in _KNOWN and (likely := get_close_matches(name, _KNOWN, n=1, cutoff=0.8)):
        return f"caches ignore {name}; write {likely[0]}"
    return None


def _seconds(argument: str | None, otherwise: int = 300) -> int:
    """Reads a number of seconds or a duration like 1h, 2w or 1y, or else returns `otherwise`."""
    if argument and re.fullmatch(r"[0-9]{1,12}", argument):
        return int(argument)
    if long := re.fullmatch(r"(\d{1,3})([yw])", argument or ""):
        return int(long[1]) * {"y": 365, "w": 7}[long[2]] * 86400
    is_duration = argument and re.fullmatch(units.DURATION, argument)
    return units.seconds(argument) if argument and is_duration else otherwise


def _contradiction(directives: dict[str, str | None]) -> str | None:
    if all(map(_MADE_UP_DIRECTIVE.fullmatch, directives)):
        return 'caches know none of its directives; write it like "public, max-age=300"'
    if "public" in directives and directives.get("private", "") is None:
        return "public and private contradict each other; keep one"
    for veto in ("no-store", "no-cache"):
        if directives.get(veto, "") is None and int((directives.get("max-age") or "0")[:12]):
            return f"{veto} makes caches ignore max-age; keep one"
    return None
