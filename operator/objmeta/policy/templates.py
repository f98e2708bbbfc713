"""`$(key)`, `$(basename)` and `$(ext)` in values, each escaped for the place it lands in."""

import re
from collections.abc import Callable
from functools import partial
from urllib.parse import quote

import re2

from objmeta.policy.fields import CONTENT_DISPOSITION, METADATA, REDIRECT, TAGS, to_bytes
from objmeta.policy.providers import Provider

# A text in which every `$(` is escaped or opens a known variable.
WELL_FORMED = r"^([^$]|\$+($|[^$(])|\$\$+\(|\$\((key|basename|ext)\))*$"

_REFERENCE = re.compile(r"\$\$\(|\$\((key|basename|ext)\)")
_UNPRINTABLE = re.compile(r"[^ -~]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_PARAMETER = re.compile(r'(?:"(?:[^"\\]|\\.)*"|[^;])+|;')
_FILE_NAME = re.compile(r'(\s*filename\s*=\s*)(?:"(.*)"|(.*?))\s*', re.IGNORECASE)


def basename(key: str) -> str:
    return key.rstrip("/").rpartition("/")[2]


def extension(key: str) -> str:
    """What follows the last dot of the last segment. A dot file, like `.env`, has none."""
    stem, _, ending = basename(key).rpartition(".")
    return ending if stem else ""


_VARIABLES: dict[str, Callable[[str], str]] = {"key": str, "basename": basename, "ext": extension}


def has_variables(template: str) -> bool:
    return any(match[1] for match in _REFERENCE.finditer(template))


def literal_text(template: str) -> str:
    return _substitute(template, "", str)


def renderer(field: str, template: str, provider: Provider) -> Callable[[str], str]:
    """The function from a key to the field's value, as the provider is to store it."""
    template = template.strip(" ")
    if field.startswith(METADATA):
        return partial(_custom_value, template, provider)
    if field.startswith(TAGS) and provider.tags:
        sanitise = partial(re2.compile(provider.tags.forbidden).sub, "_")
        return lambda key: _substitute(template, _CONTROL.sub("_", key), sanitise).strip(" ")
    if field == CONTENT_DISPOSITION:
        return partial(_disposition, template)
    if field == REDIRECT:
        return partial(_redirect, template)
    return partial(_header_value, template)


def _substitute(template: str, key: str, escape: Callable[[str], str]) -> str:
    return _REFERENCE.sub(lambda m: escape(_VARIABLES[m[1]](key)) if m[1] else "$(", template)


def _percent(text: str, safe: str = "") -> str:
    return quote(to_bytes(text), safe=safe)


def _percent_matches(pattern: re.Pattern[str], text: str) -> str:
    return pattern.sub(lambda match: _percent(match[0]), text)


def _custom_value(template: str, provider: Provider, key: str) -> str:
    unsafe = _UNPRINTABLE if provider.ascii_metadata else _CONTROL
    return _percent_matches(unsafe, _substitute(template, key, str)).strip(" ")


def _header_value(template: str, key: str, safe: str = "/") -> str:
    text = _substitute(template, key, partial(_percent, safe=safe))
    return _percent_matches(_UNPRINTABLE, text)


def _redirect(template: str, key: str) -> str:
    location = _header_value(template, key)
    # A key's leading slash must not turn a path into `//another.host`.
    if location.startswith("//") and not template.startswith("//"):
        return "/%2F" + location[2:]
    return location


def _disposition(template: str, key: str) -> str:
    parts = []
    for parameter in _PARAMETER.findall(template):
        match = _FILE_NAME.fullmatch(parameter)
        if match is None or (parameter.isascii() and not has_variables(parameter)):
            parts.append(_header_value(parameter, key, safe=""))
            continue
        lead, quoted, bare = match.groups()
        name = _substitute(re.sub(r"\\(.)", r"\1", quoted) if quoted else bare, key, str)
        fallback = re.sub(r'(["\\])', r"\\\1", _UNPRINTABLE.sub("_", name))
        parts.append(f'{lead}"{fallback}"')
        if _UNPRINTABLE.search(name) and "filename*" not in template.lower():
            parts.append(f"; filename*=UTF-8''{_percent(name)}")
    return "".join(parts)
