"""Lists the fields of a schema, to tell which ones a release has and another lacks.

A field is named by its path, with no word for a list's items: `rules.match.unless`.
"""

from collections.abc import Iterator
from typing import Any

Schema = dict[str, Any]


def fields_of(schema: Schema, path: str = "") -> Iterator[str]:
    for name, child in _children(schema).items():
        yield path + name
        yield from fields_of(child, f"{path}{name}.")


def fields_in_use(value: Any, schema: Schema, path: str = "") -> Iterator[str]:
    """Yields the fields whose loss would change the value's meaning, so none at its default."""
    if isinstance(value, list):
        for item in value:
            yield from fields_in_use(item, schema, path)
    if not isinstance(value, dict):
        return
    for name, child in _children(schema).items():
        if name in value:
            inner = list(fields_in_use(value[name], child, f"{path}{name}."))
            is_default = "default" in child and (
                _children(child) or value[name] == child["default"]
            )
            if inner or not is_default:
                yield from (path + name, *inner)


def outermost(fields: set[str]) -> list[str]:
    """Returns the fields whose parent is not in the set too."""
    return sorted(field for field in fields if field.rpartition(".")[0] not in fields)


def _children(schema: Schema) -> dict[str, Schema]:
    return dict(schema.get("items", schema).get("properties", {}))
