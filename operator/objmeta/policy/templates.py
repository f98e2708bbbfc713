"""Fills in the variables in values, such as `$(key)`, each escaped for the place it lands in."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Protocol
from urllib.parse import quote, unquote

import re2

from objmeta.policy.fields import (
    CONTENT_DISPOSITION,
    DELETE_AT,
    METADATA,
    REDIRECT,
    STANDARD_HEADERS,
    STORAGE_CLASS,
    TAGS,
    to_bytes,
)
from objmeta.policy.providers import Provider

FILENAME = "filename"
ROW = "row."
STORED_FIELDS = (*STANDARD_HEADERS, REDIRECT, STORAGE_CLASS, DELETE_AT)
_MEMBER = r'(?:metadata|tags|row)\.[^();"]+'

# A text in which every `$(` is escaped or opens a known variable.
_WELL_FORMED = r"^([^$]|\$+($|[^$(])|\$\$+\(|\$\((%s)\))*$"
WELL_FORMED = _WELL_FORMED % "|".join(("key|basename|ext", FILENAME, *STORED_FIELDS, _MEMBER))
# The same, where a variable may be a group of the rule's regex.
WELL_FORMED_WITH_GROUPS = _WELL_FORMED % rf"\w+|{_MEMBER}"

Groups = Mapping[str, str]
NO_GROUPS: Groups = MappingProxyType({})

_REFERENCE = re.compile(rf"\$\$\(|\$\((\w+|{_MEMBER})\)", re.ASCII)
_UNPRINTABLE = re.compile(r"[^ -~]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_PARAMETER = re.compile(r'(?:"(?:[^"\\]|\\.)*"|[^;])+|;')
_FILE_NAME = re.compile(r'(\s*filename\s*=\s*)(?:"(.*)"|(.*?))\s*', re.IGNORECASE)
_EXTENDED_FILE_NAME = re.compile(r"""(?i)\s*filename\*\s*=\s*"?([\w-]*)'[\w-]*'(.+?)"?\s*""")


def basename(key: str) -> str:
    return key.rstrip("/").rpartition("/")[2]


def extension(key: str) -> str:
    """What follows the last dot of the last segment. A dot file, like `.env`, has none."""
    stem, _, ending = basename(key).rpartition(".")
    return ending if stem else ""


_VARIABLES: dict[str, Callable[[str], str]] = {"key": str, "basename": basename, "ext": extension}


KEY_VARIABLES = tuple(_VARIABLES)


class Renderer(Protocol):
    """Makes a field's value from a key and the values of any other variables."""

    def __call__(self, key: str, groups: Groups = NO_GROUPS) -> str: ...


_Lookup = Callable[[str], str]  # from a variable's name to its value


def variables_in(template: str) -> list[str]:
    return [match[1] for match in _REFERENCE.finditer(template) if match[1]]


def is_of_the_object(variable: str) -> bool:
    """Whether the variable needs the object: its file name, a stored field, or a cell of its row.

    A group of the rule's regex can have the same name, and then takes precedence. That is not
    checked here.
    """
    return variable == FILENAME or variable in STORED_FIELDS or "." in variable


def has_variables(template: str) -> bool:
    return bool(variables_in(template))


def literal_text(template: str) -> str:
    """Returns the template without its variables."""
    return _substitute(template, lambda _: "", str)


def renderer(field: str, template: str, provider: Provider) -> Renderer:
    """The function from a key to the field's value, as the provider is to store it."""
    fill = _filler(field, template.strip(" "), provider)

    def render(key: str, groups: Groups = NO_GROUPS) -> str:
        return fill(
            lambda name: _VARIABLES[name](key) if name in _VARIABLES else groups.get(name, "")
        )

    return render


def file_name_in(disposition: str) -> str:
    """Returns the file name in a Content-Disposition, or "". As in browsers, `filename*` wins."""
    plain = ""
    for parameter in _PARAMETER.findall(disposition):
        if extended := _EXTENDED_FILE_NAME.fullmatch(parameter):
            is_utf8 = extended[1].lower().startswith("utf")
            return unquote(extended[2], "utf-8" if is_utf8 else "latin-1")
        if not plain and (match := _FILE_NAME.fullmatch(parameter)):
            plain = re.sub(r"\\(.)", r"\1", match[2]) if match[2] else match[3] or ""
    return to_bytes(plain).decode("latin-1") if re.search("[\ud800-\udfff]", plain) else plain


def _filler(field: str, template: str, provider: Provider) -> Callable[[_Lookup], str]:
    """Returns a function that fills in the template, with the escaping that this field needs."""
    if field.startswith(METADATA):
        return partial(_custom_value, template, provider)
    if field.startswith(TAGS) and provider.tags:
        forbidden = re2.compile(provider.tags.forbidden)
        return partial(
            _tag_value, template, lambda text: forbidden.sub("_", _CONTROL.sub("_", text))
        )
    if field == CONTENT_DISPOSITION:
        return partial(_disposition, template)
    if field == REDIRECT:
        return partial(_redirect, template)
    return partial(_header_value, template)


def _substitute(template: str, lookup: _Lookup, escape: Callable[[str], str]) -> str:
    return _REFERENCE.sub(lambda m: escape(lookup(m[1])) if m[1] else "$(", template)


def _tag_value(template: str, sanitise: Callable[[str], str], lookup: _Lookup) -> str:
    return _substitute(template, lookup, sanitise).strip(" ")


def _percent(text: str, safe: str = "") -> str:
    return quote(to_bytes(text), safe=safe)


def _percent_matches(pattern: re.Pattern[str], text: str) -> str:
    return pattern.sub(lambda match: _percent(match[0]), text)


def _custom_value(template: str, provider: Provider, lookup: _Lookup) -> str:
    unsafe = _UNPRINTABLE if provider.ascii_metadata else _CONTROL
    return _percent_matches(unsafe, _substitute(template, lookup, str)).strip(" ")


def _header_value(template: str, lookup: _Lookup, safe: str = "/") -> str:
    text = _substitute(template, lookup, partial(_percent, safe=safe))
    return _percent_matches(_UNPRINTABLE, text)


def _redirect(template: str, lookup: _Lookup) -> str:
    location = _header_value(template, lookup)
    # A key's leading slash must not turn a path into `//another.host`.
    if location.startswith("//") and not template.startswith("//"):
        return "/%2F" + location[2:]
    return location


def _disposition(template: str, lookup: _Lookup) -> str:
    """Fills in a Content-Disposition. A non-ASCII file name gets a fallback and a `filename*`."""
    parts = []
    for parameter in _PARAMETER.findall(template):
        match = _FILE_NAME.fullmatch(parameter)
        if match is None or (parameter.isascii() and not has_variables(parameter)):
            parts.append(_header_value(parameter, lookup, safe=""))
            continue
        lead, quoted, bare = match.groups()
        name = _substitute(re.sub(r"\\(.)", r"\1", quoted) if quoted else bare, lookup, str)
        fallback = re.sub(r'(["\\])', r"\\\1", _UNPRINTABLE.sub("_", name))
        parts.append(f'{lead}"{fallback}"')
        if _UNPRINTABLE.search(name) and "filename*" not in template.lower():
            parts.append(f"; filename*=UTF-8''{_percent(name)}")
    return "".join(parts)
