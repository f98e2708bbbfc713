"""Guesses which field is meant by a misspelt name, or by the name of an HTTP header."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

_CUSTOM_HEADER = re.compile(r"x-(?:obs|amz|object)-meta-(.+)", re.IGNORECASE)
_PREFIX_OR_SEPARATOR = re.compile(r"^x-(?:obs-|amz-)?|[-_ ]")


def likely_field(name: str, known: Iterable[str]) -> str | None:
    by_spelling = {field.lower(): field for field in known}
    if "metadata" in by_spelling and (custom := _CUSTOM_HEADER.fullmatch(name)):
        return f"metadata.{custom[1].lower()}"
    plain = _PREFIX_OR_SEPARATOR.sub("", name[:100].lower())
    close = get_close_matches(plain, by_spelling, n=1, cutoff=0.7)
    return by_spelling[close[0]] if close else None
