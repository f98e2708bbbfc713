"""`contentType: auto` and `contentEncoding: auto`, which never make a working object worse."""

import re
from dataclasses import dataclass
from functools import lru_cache

from objmeta.policy.content_types import (
    BROWSER_EXTENSIONS,
    CONTENT_TYPES,
    GENERIC_TYPES,
    KNOWN_TYPES,
    is_right_for,
    is_text,
)
from objmeta.policy.templates import basename, extension

AUTO = "auto"
AUTO_TYPE = r"auto( *; *charset=[A-Za-z0-9._:-]+)?"
CODINGS = {"gz": "gzip", "br": "br", "zst": "zstd"}  # by suffix

_SHORT_FORMS = {"svgz": "svg", "tgz": "tar"}  # of a gzipped extension
_FOLDER_TYPES = ("application/directory", "application/x-directory", "httpd/unix-directory")
_CHARSET = re.compile(r';\s*(charset=(?!"?(?:binary|unknown))[^;\s]+)', re.IGNORECASE)


@lru_cache(maxsize=256)
def media_type(content_type: str | None) -> str:
    return (content_type or "").partition(";")[0].strip().lower()


def is_folder_marker(content_type: str | None) -> bool:
    """Swift's clients go by this type, whatever the name."""
    return media_type(content_type) in _FOLDER_TYPES


@dataclass(frozen=True, slots=True)
class AutoType:
    """The type that a key's extension calls for, given what the object has."""

    extension: str
    coding: str | None = None  # that the extension stands for
    inner: str = ""  # the extension of the content, once that is decoded
    charset: str = ""  # as a parameter, for text that has none
    declared: str | None = None  # by an earlier rule

    def resolve(self, own: str | None, encoding: str | None) -> str | None:
        return _resolve(self, own, encoding)


def auto_type(key: str, charset: str = "", declared: str | None = None) -> AutoType | None:
    """None if the extension tells nothing."""
    return _auto_type(*_endings(key), charset, declared)


def auto_encoding(key: str) -> str | None:
    last, inner = _endings(key)
    # Crawlers fetch a sitemap.xml.gz as the archive that it is.
    is_served = inner in BROWSER_EXTENSIONS and not basename(key).startswith("sitemap")
    return _coding(last) if is_served else None


def _endings(key: str) -> tuple[str, str]:
    last = extension(key).lower()
    if last in CODINGS:
        return last, extension(key.rstrip("/")[: -len(last) - 1]).lower()
    return last, _SHORT_FORMS.get(last, "")


def _coding(last: str) -> str | None:
    return "gzip" if last in _SHORT_FORMS else CODINGS.get(last)


@lru_cache(maxsize=4096)
def _auto_type(last: str, inner: str, charset: str, declared: str | None) -> AutoType | None:
    coding = _coding(last)
    return (
        AutoType(last, coding, inner, charset, declared) if last in KNOWN_TYPES or coding else None
    )


@lru_cache(maxsize=4096)
def _resolve(auto: AutoType, own: str | None, encoding: str | None) -> str | None:
    codings = re.findall(r"[\w-]+", (encoding or "").lower().replace("x-gzip", "gzip"))
    ending = auto.inner if auto.coding in codings else auto.extension
    only_fills = ending not in CONTENT_TYPES
    current, declared = own, media_type(auto.declared)
    if declared and (
        only_fills or (declared != media_type(own) and is_right_for(ending, declared))
    ):
        current = auto.declared
    if ending not in KNOWN_TYPES or is_folder_marker(current):
        return current
    name = media_type(current)
    if current and (is_right_for(ending, name) or (only_fills and name not in GENERIC_TYPES)):
        chosen, charset = current, "" if "charset" in current.lower() else auto.charset
    else:
        carried = _CHARSET.search(current or "")
        chosen, charset = KNOWN_TYPES[ending], carried[1] if carried else auto.charset
    return (
        f"{chosen.rstrip('; ')}; {charset}" if charset and is_text(media_type(chosen)) else chosen
    )
