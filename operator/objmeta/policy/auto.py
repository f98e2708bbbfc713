"""Works out `contentType: auto` and `contentEncoding: auto` from an object's key.

Neither makes a working object worse: a type that already fits the extension is kept.
"""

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
# The Content-Encoding that each compression suffix stands for.
CODINGS = {"gz": "gzip", "br": "br", "zst": "zstd"}

# Extensions that abbreviate a gzipped one: .svgz is .svg.gz, and .tgz is .tar.gz.
_SHORT_FORMS = {"svgz": "svg", "tgz": "tar"}
_FOLDER_TYPES = ("application/directory", "application/x-directory", "httpd/unix-directory")
_CHARSET = re.compile(r';\s*(charset=(?!"?(?:binary|unknown))[^;\s]+)', re.IGNORECASE)


@lru_cache(maxsize=256)
def media_type(content_type: str | None) -> str:
    """Returns a Content-Type in lower case and without parameters, or "" for None."""
    return (content_type or "").partition(";")[0].strip().lower()


def is_folder_marker(content_type: str | None) -> bool:
    """Whether the type marks a folder. Swift's clients go by the type, whatever the key is."""
    return media_type(content_type) in _FOLDER_TYPES


@dataclass(frozen=True, slots=True)
class AutoType:
    """The type that a key's extension calls for, given what the object has."""

    extension: str
    coding: str | None = None  # the encoding that the extension stands for, such as gzip
    inner: str = ""  # the extension of the content, once that is decoded
    charset: str = ""  # such as "charset=utf-8"; added to a text type that has no charset
    declared: str | None = None  # the type that an earlier rule has set

    def resolve(self, own: str | None, encoding: str | None) -> str | None:
        """Returns the type for an object whose stored type is `own` and that has this encoding."""
        return _resolve(self, own, encoding)


def auto_type(key: str, charset: str = "", declared: str | None = None) -> AutoType | None:
    """Returns what `auto` wants for this key, or None if the extension is unknown."""
    return _auto_type(*_endings(key), charset, declared)


def auto_encoding(key: str) -> str | None:
    """Returns the encoding of a compressed web asset, such as app.js.gz; None for other keys."""
    last, inner = _endings(key)
    # Crawlers fetch a sitemap.xml.gz as the archive that it is.
    is_served = inner in BROWSER_EXTENSIONS and not basename(key).startswith("sitemap")
    return _coding(last) if is_served else None


def _endings(key: str) -> tuple[str, str]:
    """Returns the last extension and, for a compressed file, the extension of its content."""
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
    # For an extension outside the first table, only a blank or generic type is replaced.
    only_fills = ending not in CONTENT_TYPES
    current = own
    declared = media_type(auto.declared)
    if declared and (
        only_fills or (declared != media_type(own) and is_right_for(ending, declared))
    ):
        current = auto.declared
    if ending not in KNOWN_TYPES or is_folder_marker(current):
        return current
    name = media_type(current)
    if current and (is_right_for(ending, name) or (only_fills and name not in GENERIC_TYPES)):
        chosen = current
        charset = "" if "charset" in current.lower() else auto.charset
    else:
        carried = _CHARSET.search(current or "")
        chosen = KNOWN_TYPES[ending]
        charset = carried[1] if carried else auto.charset
    return (
        f"{chosen.rstrip('; ')}; {charset}" if charset and is_text(media_type(chosen)) else chosen
    )
