"""The mapping between fields and HTTP headers."""

import re
from collections.abc import Mapping
from functools import lru_cache

from objmeta.policy.fields import METADATA, STANDARD_HEADERS, Fields

# Proxies add these to some replies and not to others, so their absence proves no loss.
FICKLE = re.compile(r"age|alt-svc|cf-.*|server-timing|vary|x-(cache|varnish|ratelimit)(-.*)?")


class HeaderMap:
    def __init__(self, custom_prefix: str, more: Mapping[str, str]) -> None:
        self._custom_prefix = custom_prefix
        self._header_of = STANDARD_HEADERS | dict(more)
        self._field_of = {header: field for field, header in self._header_of.items()}
        self._pairs = lru_cache(maxsize=64)(self._find_pairs)  # Neighbours have the same names.

    def covers(self, header: str) -> bool:
        return header in self._field_of or header.startswith(self._custom_prefix)

    def to_fields(self, headers: Mapping[str, str]) -> dict[str, str]:
        return {field: headers[header] for header, field in self._pairs(*headers)}

    def _find_pairs(self, *headers: str) -> list[tuple[str, str]]:
        custom = len(self._custom_prefix)
        return [
            (header, self._field_of.get(header) or METADATA + header[custom:])
            for header in headers
            if self.covers(header)
        ]

    def to_headers(self, fields: Fields) -> dict[str, str]:
        """Headers for those of the fields that have one."""
        headers = {}
        for field, value in fields.items():
            if field in self._header_of:
                headers[self._header_of[field]] = value
            elif field.startswith(METADATA):
                headers[self._custom_prefix + field[len(METADATA) :]] = value
        return headers
