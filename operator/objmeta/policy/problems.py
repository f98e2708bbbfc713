"""Turns pydantic's errors into messages that name the field, the cause and the fix."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from objmeta.policy.checks import Path
from objmeta.policy.crd import Schema, policy_schema
from objmeta.policy.scalars import REMOVABLE
from objmeta.policy.spelling import likely_field

_EXPECTED = {
    "bool_type": "must be true or false, without quotes",
    "int_type": "must be a whole number, without quotes",
    "float_type": "must be a number, without quotes",
    "list_type": "must be a list; put it in [brackets], or start each item with a dash",
    "dict_type": "must be a map of `key: value` pairs",
    "model_type": "must be a map of `field: value` pairs",
    "missing": "is missing; add it",
    "string_unicode": "is not valid Unicode text",
    "literal_error": "must be {expected}",
    "string_too_long": "is longer than the limit of {max_length} characters; shorten it",
    "string_too_short": "must not be empty",
    "too_long": "is over the limit of {max_length} items or characters; shorten or split it",
    "too_short": "must not be empty; fill it or remove it",
    "greater_than_equal": "must be at least {ge}",
    "less_than_equal": "must be at most {le}",
    "value_error": "{error}",
}


class Problem(NamedTuple):
    """One validation error, with the path of the field that it is about."""

    path: Path
    message: str

    def __str__(self) -> str:
        return f"{dotted(self.path)}: {self.message}" if self.path else self.message


def dotted(path: Path) -> str:
    """Formats a path like `spec.rules[0].set`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]


def problems_in(error: ValidationError) -> list[Problem]:
    details = error.errors(include_url=False)
    # A misspelt field is also a missing one; saying so twice helps nobody.
    misspelt = {
        (*d["loc"][:-1], _likely_name(d["loc"])) for d in details if d["type"] == "extra_forbidden"
    }
    return [
        Problem((*detail["loc"], *detail.get("ctx", {}).get("at", ())), _message(detail))
        for detail in details
        if not (detail["type"] == "missing" and detail["loc"] in misspelt)
    ]


def _message(detail: ErrorDetails) -> str:
    kind = detail["type"]
    if kind == "extra_forbidden":
        if detail["input"] is None and not _likely_name(detail["loc"]):
            return "unknown field; inside {braces}, a value that holds a comma needs quotes"
        return f"unknown field; {_fix_for_unknown(detail['loc'])}"
    if kind == "string_type":
        return _fix_for_non_text(detail["input"], detail["loc"])
    if kind in _EXPECTED:
        return _EXPECTED[kind].format(**detail.get("ctx", {}))
    return detail["msg"]


def _fix_for_non_text(value: Any, path: Path) -> str:
    if path[-2:] == ("set", "cacheControl") and isinstance(value, int | float):
        if isinstance(value, bool):
            return 'must be directives, like no-cache or "public, max-age=300"'
        return f"must be directives, not a bare number; write max-age={max(0, value):.0f}"
    if path[-2:] == ("set", "contentEncoding") and isinstance(value, bool):
        return "must be gzip, br, zstd or auto; to delete it, name it in `remove`"
    if path[-2:-1] in (("where",), ("unless",)) and not isinstance(value, bool | int | float):
        if value is None:
            return 'has no pattern; write "" for an absent field'
        return 'must be one pattern in quotes; for several values, write "{one,other}"'
    if isinstance(value, bool):
        return "YAML reads this as true or false, not as text; put it in quotes"
    if isinstance(value, int | float):
        if path[-1] in ("interval", "fullScanInterval", "deleteAfter"):
            return "must be a duration with a unit, like 30s, 10m or 7d"
        return "YAML reads this as a number, not as text; put it in quotes"
    if value is None:
        return 'has no value; give it one, or "" for an empty tag'
    return "must be text, not a list or map; put it in quotes"


def _schema_at(path: Path) -> Schema:
    schema = policy_schema()
    for part in path:
        children = schema.get("properties", {})
        schema = schema.get("items") or children.get(part) or {}
    return schema


def _likely_name(path: Path) -> str | None:
    return likely_field(str(path[-1]), _schema_at(path[:-1]).get("properties", {}))


def _fix_in_filter(name: str, is_selector: bool) -> str | None:
    """Advises on an unknown field in a `match` or a `selector`.

    The usual advice, to move the field to where that name belongs, would mislead here: the field
    would then be set instead of tested, or a `prefix` would narrow every rule.
    """
    if field := likely_field(name, REMOVABLE):
        field += ".KEY" if field in ("metadata", "tags") else ""
        home = " in a rule's match" if is_selector else ""
        return f"to select by the value that an object has, write where: {{{field}: PATTERN}}{home}"
    if name == "prefix":
        return 'for the keys under a folder, write include: ["FOLDER/**"]'
    return None


def _fix_for_unknown(path: Path) -> str:
    in_filter = path[-2:-1] in (("match",), ("selector",)) and not _likely_name(path)
    if in_filter and (fix := _fix_in_filter(str(path[-1]), path[-2] == "selector")):
        return fix
    homes = [
        home
        for home, name in _all_fields(policy_schema()["properties"]["spec"], "spec")
        if name == path[-1]
    ]
    if homes:
        return f"it belongs under {' or '.join(homes)}"
    likely = _likely_name(path)
    if likely and likely.startswith("metadata."):
        return f"write `{likely.partition('.')[2]}` under `metadata`"
    if likely:
        return f"did you mean `{likely}`?"
    return f"the fields here are {', '.join(_schema_at(path[:-1]).get('properties', {}))}"


def _all_fields(schema: Schema, home: str) -> Iterator[tuple[str, str]]:
    """Yields the parent's path and the name of every field below the schema."""
    if "items" in schema:
        yield from _all_fields(schema["items"], f"{home}[]")
    for name, child in schema.get("properties", {}).items():
        yield home, name
        yield from _all_fields(child, f"{home}.{name}")
