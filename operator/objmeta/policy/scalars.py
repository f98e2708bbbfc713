"""Defines the types of a policy's values. Each states a size, which CEL's cost estimate needs."""

from typing import Annotated, Any

import httpx
from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema

from objmeta.policy import globs, templates, units
from objmeta.policy.auto import AUTO_TYPE
from objmeta.policy.checks import (
    Check,
    finds,
    matching,
    matching_pattern,
    no_key_matching,
    not_matching,
    refusal,
)
from objmeta.policy.fields import (
    DELETE_AFTER,
    DELETE_AT,
    REDIRECT,
    STANDARD_HEADERS,
    STORAGE_CLASS,
)
from objmeta.policy.hosts import HOST_AND_PORT, with_scheme
from objmeta.policy.key_regex import KeyRegex
from objmeta.policy.spelling import likely_field

_ONE_LINE = (
    "must not hold a line break or control character; keep it on one line, or fold it with >-"
)
_NOT_BLANK = "must not be empty; to delete a field, name it in `remove`"
KNOWN_VARIABLES = (
    "may hold only $(key), $(basename), $(ext), $(filename), a stored field like $(metadata.KEY), "
    "$(row.NAME) and the named groups of match.regex; write $$( for a literal $("
)
_LINE_BREAK = "[[:cntrl:]]"


def _check_glob(pattern: str) -> bool:
    return bool(globs.Globs([pattern]))


def _check_size(value: Any) -> int | str:
    if isinstance(value, int | str) and finds(units.SIZE, str(value)):
        return value
    raise refusal("must be a number of bytes, or a size like 500k, 10Mi or 2Gi")


def _check_url(endpoint: str) -> bool:
    try:
        port = httpx.URL(with_scheme(endpoint)).port
    except httpx.InvalidURL:
        return False
    return port is None or 0 < port < 65536


def _compile_together(patterns: list[str]) -> list[str]:
    """Refuses a list of globs that is too large to compile as one regex."""
    globs.Globs(patterns)
    return patterns


Key = Annotated[str, Field(min_length=1, max_length=1024)]

Endpoint = Annotated[
    str,
    Field(max_length=270),
    matching(
        f"^(https?://)?{HOST_AND_PORT}/?$",
        "must be a host with an optional port and http:// or https://, and no path or password",
    ),
    Check("has an invalid address or port", _check_url),
]

QueueUrl = Annotated[
    str,
    Field(max_length=512),
    matching(
        f"^https?://{HOST_AND_PORT}(/[A-Za-z0-9_.-]+)+$",
        "must be a queue's URL, like https://sqs.eu-west-1.amazonaws.com/123456789012/uploads",
    ),
    Check("has an invalid address or port", _check_url),
]

BaseUrl = Annotated[
    str,
    Field(max_length=512),
    matching(
        f"^https?://{HOST_AND_PORT}(/[A-Za-z0-9_.~%!$&()+,:;=@/-]*)?$",
        "must be a URL like https://www.example.com/, percent-encoded, with no query or password",
    ),
    Check("has an invalid address or port", _check_url),
]

Duration = Annotated[
    str,
    Field(max_length=32),
    matching(units.DURATION, "must be a duration like 30s, 10m, 1h30m or 7d"),
    matching("[1-9]", "must be at least 1s"),
]

Size = Annotated[
    int | str,
    PlainValidator(_check_size),
    WithJsonSchema(
        {"x-kubernetes-int-or-string": True, "pattern": units.SIZE, "minimum": 0, "maxLength": 24}
    ),
]

Instant = Annotated[
    str,
    Field(max_length=40),
    matching(
        f"^({units.RFC_3339}|{units.HTTP_DATE})$",
        "must be a time like 2030-01-31T00:00:00Z or Thu, 31 Jan 2030 00:00:00 GMT",
    ),
    Check(
        "is not a date of the calendar",
        units.instant,
        # CEL's `timestamp` fails on a date that does not exist, which refuses the value.
        # `format.datetime` would need Kubernetes 1.32.
        f"!self.matches(r'^{units.RFC_3339}$') || timestamp(self) == timestamp(self)",
    ),
]

_Glob = Annotated[Key, Check("is not a glob", _check_glob, pattern=globs.WELL_FORMED)]
Excludes = Annotated[list[_Glob], Field(max_length=100), AfterValidator(_compile_together)]
Includes = Annotated[Excludes, Field(min_length=1)]
Regex = Annotated[
    Key,
    # CEL's `matches` fails on a malformed regex, and so the API server refuses it.
    Check("is not an RE2 expression", KeyRegex, "''.matches(self) == ''.matches(self)"),
]

HeaderText = Annotated[
    str,
    Field(max_length=2048),
    not_matching(_LINE_BREAK, _ONE_LINE),
    matching("[^ ]", _NOT_BLANK),
    matching(templates.WELL_FORMED_WITH_GROUPS, KNOWN_VARIABLES),
]
AsciiHeaderText = Annotated[HeaderText, not_matching("[^[:ascii:]]", "must be ASCII")]
ContentType = Annotated[
    AsciiHeaderText,
    matching(
        rf"^{AUTO_TYPE}$|./.|^\$\((contentType\)|\w+\.)",
        "must be auto, or a media type like text/html, or auto; charset=utf-8",
    ),
]
Redirect = Annotated[
    HeaderText,
    matching(rf"^(/|https?://|\$\(({REDIRECT}\)|\w+\.))", "must start with /, http:// or https://"),
]

_MapValue = Annotated[
    str,
    matching_pattern("^[^[:cntrl:]]*$", _ONE_LINE),
    matching_pattern(templates.WELL_FORMED_WITH_GROUPS, KNOWN_VARIABLES),
]
_CustomValue = Annotated[_MapValue, Field(max_length=8192), matching_pattern("[^ ]", _NOT_BLANK)]


def _differ_in_more_than_case(mapping: dict[str, str]) -> bool:
    return len({key.lower() for key in mapping}) == len(mapping)


_KEY_CHARACTERS = "A-Za-z0-9!#$%&'*+.^_`|~-"
_HEADER_NAMES = "|".join(name.replace("-", "[-_]?") for name in STANDARD_HEADERS.values())
_WIRE_PREFIX = "(?i)^x-(obs|amz|object)-meta-"
_WITHOUT_PREFIX = "write a custom key without its x-...-meta- prefix"
_AS_IN_REMOVE = "write a name as in `set`, metadata.KEY or tags.KEY"

CustomMetadata = Annotated[
    dict[str, _CustomValue],
    Field(min_length=1, max_length=100),
    no_key_matching(
        f"^$|.{{129}}|[^{_KEY_CHARACTERS}]",
        "a custom key is 1 to 128 ASCII letters, digits and signs like - and . without spaces",
    ),
    no_key_matching(
        f"(?i)^({_HEADER_NAMES})$",
        "a standard header is not a custom key; put it directly under `set`, "
        f"as one of {', '.join(STANDARD_HEADERS)}",
    ),
    no_key_matching(_WIRE_PREFIX, _WITHOUT_PREFIX),
    Check(
        "two keys differ only in letter case, which stores ignore; keep one",
        _differ_in_more_than_case,
    ),
]

Tags = Annotated[
    dict[str, Annotated[_MapValue, Field(max_length=256)]],
    Field(min_length=1, max_length=10),
    no_key_matching(
        f"^$|^ | $|{_LINE_BREAK}",
        "a tag key must not be empty, start or end with a space, or hold a line break",
    ),
]

REMOVABLE = (
    *STANDARD_HEADERS,
    REDIRECT,
    STORAGE_CLASS,
    DELETE_AT,
    DELETE_AFTER,
    "metadata",
    "tags",
)
_REMOVAL = rf"^({'|'.join(REMOVABLE)}|metadata\.[{_KEY_CHARACTERS}]+|tags\.[^[:cntrl:]]+)$"


def _check_removal(name: str) -> bool:
    if finds(_REMOVAL, name):
        return True
    likely = likely_field(name, REMOVABLE)
    fix = f"did you mean `{likely}`?" if likely else _AS_IN_REMOVE
    raise refusal(f"is not a field; {fix}")


Removal = Annotated[
    str,
    Field(max_length=140),
    Check("is not a field", _check_removal, pattern=_REMOVAL),
]


# `where` and `unless` take the same names as `remove`, except for the two whole groups.
_SELECTABLE = [name for name in REMOVABLE if name not in ("metadata", "tags")]
_SELECTED = _REMOVAL.replace("|metadata|tags|", "|")


def _check_selected(patterns: dict[str, str]) -> bool:
    for name in patterns:
        if len(name) > 140 or not finds(_SELECTED, name):
            likely = likely_field(name, [*_SELECTABLE, "metadata"])
            fix = f"did you mean `{likely}`?" if likely and likely != "metadata" else _AS_IN_REMOVE
            raise refusal(f"is not a field; {fix}", (name,))
    return True


_ValuePattern = Annotated[
    str,
    Field(max_length=1024),
    Check("is not a glob", globs.ValuePattern, pattern=globs.WELL_FORMED),
]
FieldPatterns = Annotated[
    dict[str, _ValuePattern],
    Field(min_length=1, max_length=20),
    Check(
        f"names something that is not a field; {_AS_IN_REMOVE}",
        _check_selected,
        f"self.all(k, k.matches(r'''{_SELECTED}'''))",
    ),
]
