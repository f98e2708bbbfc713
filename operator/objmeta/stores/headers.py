"""The mapping between fields and HTTP headers."""

import re
from collections.abc import Mapping

from objmeta.policy.fields import METADATA, STANDARD_HEADERS, Fields

# Proxies add these to some replies and not to others, so their absence proves no loss.
FICKLE = re.compile(r"age|alt-svc|cf-.*|server-timing|vary|x-(cache|varnish|ratelimit)(-.*)?")


class HeaderMap:
    def __init__(self, custom_prefix: str, more: Mapping[str, str]) -> None:
        self._custom_prefix = custom_prefix
        self._header_of = STANDARD_HEADERS | dict(more)
        self._field_of = {header: field for field, header in self._header_of.items()}

    def covers(self, header: str) -> bool:
        return header in self._field_of or header.startswith(self._custom_prefix)

    def to_fields(self, headers: Mapping[str, str]) -> dict[str, str]:
        fields = {}
        for header, value in headers.items():
            if header in self._field_of:
                fields[self._field_of[header]] = value
            elif header.startswith(self._custom_prefix):
                fields[METADATA + header[len(self._custom_prefix) :]] = value
        return fields

    def to_headers(self, fields: Fields) -> dict[str, str]:
        """Headers for those of the fields that have one."""
        headers = {}
        for field, value in fields.items():
            if field in self._header_of:
                headers[self._header_of[field]] = value
            elif field.startswith(METADATA):
                headers[self._custom_prefix + field[len(METADATA) :]] = value
        return headers
