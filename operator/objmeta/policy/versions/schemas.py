"""Which fields one release has and another lacks, from their schemas. Pure.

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
    """Those whose loss would change its meaning: a field at its default is not among them."""
    if isinstance(value, list):
        for item in value:
            yield from fields_in_use(item, schema, path)
    for name, child in _children(schema).items() if isinstance(value, dict) else ():
        if name in value:
            inner = list(fields_in_use(value[name], child, f"{path}{name}."))
            is_default = "default" in child and (
                _children(child) or value[name] == child["default"]
            )
            if inner or not is_default:
                yield from (path + name, *inner)


def outermost(fields: set[str]) -> list[str]:
    return sorted(field for field in fields if field.rpartition(".")[0] not in fields)


def _children(schema: Schema) -> dict[str, Schema]:
    return dict(schema.get("items", schema).get("properties", {}))
