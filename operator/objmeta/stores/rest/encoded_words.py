"""This module decodes RFC 2047 words, in which S3 servers show non-ASCII custom values."""

import re
from email.errors import HeaderParseError
from email.header import decode_header

from objmeta.policy.fields import to_text

_WORD = r"=\?UTF-8\?[BQ]\?[^?\s]*\?="
_ENCODED = re.compile(rf"{_WORD}( {_WORD})*", re.IGNORECASE)


def decoded(value: str) -> str:
    """Decodes a value that consists of encoded words, and returns any other as it is."""
    if not (value.isascii() and _ENCODED.fullmatch(value)):
        return value
    try:
        return to_text(b"".join(part for part, _ in decode_header(value)))
    except HeaderParseError:
        return value
