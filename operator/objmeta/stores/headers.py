"""This module maps objmeta's field names to HTTP headers, and back."""

import re
from collections.abc import Mapping
from functools import lru_cache

from objmeta.policy.fields import METADATA, STANDARD_HEADERS, Fields

# Proxies add these to some replies and not to others, so their absence proves no loss.
FICKLE = re.compile(r"age|alt-svc|cf-.*|server-timing|vary|x-(cache|varnish|ratelimit)(-.*)?")


class HeaderMap:
    """Translates between fields and one provider's headers.

    `custom_prefix` starts the headers of custom metadata. `more` maps fields to headers beyond the
    standard ones.
    """

    def __init__(self, custom_prefix: str, more: Mapping[str, str]) -> None:
        self._custom_prefix = custom_prefix
        self._header_of = STANDARD_HEADERS | dict(more)
        self._field_of = {header: field for field, header in self._header_of.items()}
        # The result is cached because neighbouring objects mostly have the same header names.
        self._pairs = lru_cache(maxsize=64)(self._find_pairs)

    def covers(self, header: str) -> bool:
        """Whether the header stands for a field."""
        return header in self._field_of or header.startswith(self._custom_prefix)

    def to_fields(self, headers: Mapping[str, str]) -> dict[str, str]:
        return {field: headers[header] for header, field in self._pairs(*headers)}

    def _find_pairs(self, *headers: str) -> list[tuple[str, str]]:
        """Returns a (header, field) pair for each header that stands for a field."""
        prefix_length = len(self._custom_prefix)
        return [
            (header, self._field_of.get(header) or METADATA + header[prefix_length:])
            for header in headers
            if self.covers(header)
        ]

    def to_headers(self, fields: Fields) -> dict[str, str]:
        """Returns the fields as headers, leaving out those that have no header, such as tags."""
        headers = {}
        for field, value in fields.items():
            if field in self._header_of:
                headers[self._header_of[field]] = value
            elif field.startswith(METADATA):
                headers[self._custom_prefix + field[len(METADATA) :]] = value
        return headers
