"""Finds what is wrong with one object, with the same checks as the warnings and `auto`."""

from collections.abc import Iterator
from enum import Enum
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

from objmeta.policy import content
from objmeta.policy.auto import AUTO, CODINGS, auto_type, media_type
from objmeta.policy.content_types import BROWSER_EXTENSIONS, GENERIC_TYPES
from objmeta.policy.fields import (
    CACHE_CONTROL,
    CONTENT_DISPOSITION,
    CONTENT_ENCODING,
    CONTENT_TYPE,
    METADATA,
    STANDARD_HEADERS,
    Change,
    Fields,
    with_changes,
)
from objmeta.policy.globs import ValuePattern
from objmeta.policy.lint import cache_control, sites, values
from objmeta.policy.models import Match
from objmeta.policy.providers import OBS
from objmeta.policy.rulebook.rules import KeyFilter

# Matches a Cache-Control that restricts caching on purpose, which advice must not override.
GUARDED = "*{private,no-store}*"
# Types that can run scripts. They are not moved from a custom key, which an uploader chose.
NOT_MOVED = "*{html,xml,xsl,script,flash,unknown,multipart,message}*"
FOR_GOOD = "public, max-age=31536000, immutable"
_IS_NOT_MOVED = ValuePattern(NOT_MOVED).matches
# The headers that may be moved from a custom key, each with that key. The encoding is left out
# since it changes the bytes that clients get, and Expires since it takes no variable.
_MOVABLE = {
    field: METADATA + header
    for field, header in STANDARD_HEADERS.items()
    if field not in (CONTENT_ENCODING, "expires")
}


class Kind(Enum):
    """A kind of finding.

    A draft's rules come in this order, which matters since `auto` chooses a type by the encoding.
    """

    CUSTOM_KEY = "headerAsCustomKey", "a header stored as a custom key, where no browser looks"
    JUNK_ENCODING = "junkEncoding", "an encoding that browsers cannot decode"
    FALSE_ENCODING = "falseEncoding", "an encoding that its bytes do not have"
    NO_ENCODING = "missingEncoding", "precompressed, and served without its encoding"
    BLANK_TYPE = "blankType", "no real type, so browsers download or refuse it"
    WRONG_TYPE = "wrongType", "a type that does not fit"
    IGNORED_CACHING = "ignoredCacheControl", "a Cache-Control that caches ignore"
    LONG_CACHED_PAGE = "longCachedPage", "a page or service worker cached for a week or more"
    # The rest are advice.
    UNKNOWN_ENCODING = "unknownEncoding", "an encoding that no browser knows"
    COMPRESSED = "maybePrecompressed", "compressed; a download, unless pages load it by this name"
    UNTYPED = "untyped", "no real type, and a name that tells none; scan --content reads the bytes"
    UNCACHED_ASSET = "uncachedHashedAsset", "a hash in its name, so it could be cached for good"
    UNCHECKED_PAGE = "pageWithoutCacheControl", "a page that may go on naming old assets"
    UNLIKE_SIBLINGS = "unlikeSiblings", "unlike all other such files in its folder"

    def __init__(self, label: str, description: str) -> None:
        self.label = label
        self.description = description

    @property
    def is_fault(self) -> bool:
        """Whether it is surely wrong. The others are matters of taste, or depend on the content."""
        return list(Kind).index(self) < list(Kind).index(Kind.UNKNOWN_ENCODING)


class Scope(Enum):
    """The keys that a remedy is for."""

    ALL = "all"
    PAGES = "pages"
    OTHER_THAN_PAGES = "other than pages"
    UNHASHED_PAGES = "unhashed pages"
    HTML = "HTML"
    HASHED_ASSETS = "hashed assets"
    FOR_BROWSERS = "what browsers use"
    COMPRESSED = "named as compressed"
    OTHER_THAN_COMPRESSED = "not named as compressed"

    @property
    def match(self) -> dict[str, Any]:
        return _MATCHES[self]

    def holds(self, key: str) -> bool:
        return _filter(self).admits(key)


_COMPRESSED = [f"*.{{{','.join((*CODINGS, 'svgz'))}}}"]
_MATCHES: dict[Scope, dict[str, Any]] = {
    Scope.ALL: {},
    Scope.PAGES: {"include": sites.ENTRY_POINTS},
    Scope.OTHER_THAN_PAGES: {"exclude": sites.ENTRY_POINTS},
    Scope.UNHASHED_PAGES: {"include": sites.ENTRY_POINTS, "exclude": [sites.FINGERPRINTED]},
    Scope.HTML: {"include": ["*.html"]},
    Scope.HASHED_ASSETS: {"hashed": True},
    Scope.FOR_BROWSERS: {"include": [f"*.{{{','.join(sorted(BROWSER_EXTENSIONS))}}}"]},
    Scope.COMPRESSED: {"include": _COMPRESSED},
    Scope.OTHER_THAN_COMPRESSED: {
        "exclude": ["*.{[gG][zZ],[bB][rR],[zZ][sS][tT],[sS][vV][gG][zZ]}"]
    },
}


class Remedy(NamedTuple):
    """The rule that would mend a finding."""

    field: str
    scope: Scope
    # The stored value that the rule is for: "" for an absent field, and None for any value.
    stored: str | None
    wanted: str | None  # None removes the field, unless there is a source.
    source: str | None = None  # a custom key that is moved to the field


class ScanFinding(NamedTuple):
    """One thing that is wrong with one field of an object, or that could be better."""

    kind: Kind
    field: str
    remedy: Remedy | None
    before: str | None
    after: str | None


def findings_in(key: str, seen: Fields, has_original: bool = False) -> Iterator[ScanFinding]:
    """Yields an object's findings. Each assumes that the faults before it have been mended.

    `has_original` says that the key without its compression suffix is in the bucket too, so this
    object is a precompressed copy and not a download.
    """
    fields = dict(seen)
    for look in (
        _custom_key_findings,
        partial(_encoding_findings, has_original=has_original),
        _type_findings,
    ):
        for finding in list(look(key, fields)):
            if finding.kind.is_fault:
                fields = with_changes(fields, [Change(finding.field, None, finding.after)])
            yield finding
    yield from _caching_findings(key, fields.get(CACHE_CONTROL))


def _custom_key_findings(key: str, fields: Fields) -> Iterator[ScanFinding]:
    for field, source in _MOVABLE.items():
        value = fields.get(source, "")
        stored = fields.get(field)
        is_blank = not stored or (field == CONTENT_TYPE and stored in OBS.blank_content_types)
        if value and is_blank and not (field == CONTENT_TYPE and _IS_NOT_MOVED(value)):
            remedy = Remedy(field, Scope.ALL, "", None, source)
            yield ScanFinding(Kind.CUSTOM_KEY, field, remedy, stored, value)


def _encoding_findings(key: str, fields: Fields, *, has_original: bool) -> Iterator[ScanFinding]:
    """Checks the encoding. No download may be given one, since clients would then unpack it."""
    encoding = fields.get(CONTENT_ENCODING)
    mended = encoding and values.mended_encoding(encoding)
    if encoding and mended != encoding and (not mended or Scope.FOR_BROWSERS.holds(key)):
        scope = Scope.FOR_BROWSERS if mended else Scope.ALL
        yield _by_value(Kind.JUNK_ENCODING, CONTENT_ENCODING, scope, encoding, mended)
        encoding = mended
    elif encoding and values.fault_in(CONTENT_ENCODING, encoding):
        wanted = mended if mended != encoding else None
        yield _by_value(Kind.UNKNOWN_ENCODING, CONTENT_ENCODING, Scope.ALL, encoding, wanted)
    if Scope.OTHER_THAN_COMPRESSED.holds(key):
        wanted = content.encoding_by_bytes(key, encoding, fields.get(CONTENT_DISPOSITION), fields)
        if wanted != encoding:
            kind = Kind.NO_ENCODING if wanted else Kind.FALSE_ENCODING
            remedy = Remedy(CONTENT_ENCODING, Scope.OTHER_THAN_COMPRESSED, None, AUTO)
            yield ScanFinding(kind, CONTENT_ENCODING, remedy, encoding, wanted)
    elif not encoding and (implied := content.encoding_by_bytes(key, None, None, fields)):
        kind = Kind.NO_ENCODING if has_original else Kind.COMPRESSED
        remedy = Remedy(CONTENT_ENCODING, Scope.COMPRESSED, "", AUTO)
        yield ScanFinding(kind, CONTENT_ENCODING, remedy, None, implied)


def _type_findings(key: str, fields: Fields) -> Iterator[ScanFinding]:
    stored = fields.get(CONTENT_TYPE)
    encoding = fields.get(CONTENT_ENCODING)
    auto = auto_type(key)
    by_name = auto.resolve(stored, encoding) if auto else stored
    is_blank = media_type(stored) in GENERIC_TYPES
    fitting = content.type_by_bytes(key, by_name, stored, encoding, fields) or by_name
    if fitting != stored:
        kind = Kind.BLANK_TYPE if is_blank else Kind.WRONG_TYPE
        yield ScanFinding(
            kind, CONTENT_TYPE, Remedy(CONTENT_TYPE, Scope.ALL, None, AUTO), stored, fitting
        )
    elif stored and (mended := values.mended_type(stored)) != stored:
        yield _by_value(Kind.WRONG_TYPE, CONTENT_TYPE, Scope.ALL, stored, mended)
    elif is_blank:
        yield ScanFinding(Kind.UNTYPED, CONTENT_TYPE, None, stored, stored)


def _caching_findings(key: str, stored: str | None) -> Iterator[ScanFinding]:
    if stored and (mended := _mended_caching(stored)) != stored:
        scope = Scope.ALL
        # The broken value never took effect, so mending it must not start to cache pages for long.
        if _is_long(mended):
            scope = Scope.PAGES if Scope.PAGES.holds(key) else Scope.OTHER_THAN_PAGES
        wanted = _checked_on_each_use(stored) if scope is Scope.PAGES else mended
        yield _by_value(Kind.IGNORED_CACHING, CACHE_CONTROL, scope, stored, wanted)
    elif stored and _is_long(stored):
        if Scope.UNHASHED_PAGES.holds(key):
            wanted = _checked_on_each_use(stored)
            yield _by_value(
                Kind.LONG_CACHED_PAGE, CACHE_CONTROL, Scope.UNHASHED_PAGES, stored, wanted
            )
    elif not is_guarded(stored) and Scope.HASHED_ASSETS.holds(key):
        remedy = Remedy(CACHE_CONTROL, Scope.HASHED_ASSETS, None, FOR_GOOD)
        yield ScanFinding(Kind.UNCACHED_ASSET, CACHE_CONTROL, remedy, stored, FOR_GOOD)
    elif not stored and Scope.HTML.holds(key):
        yield _by_value(Kind.UNCHECKED_PAGE, CACHE_CONTROL, Scope.HTML, stored, "no-cache")


def is_guarded(caching: str | None) -> bool:
    """Whether a Cache-Control says private or no-store, as the pattern GUARDED tests."""
    return any(word in (caching or "").lower() for word in ("private", "no-store"))


def _is_long(caching: str | None) -> bool:
    return cache_control.browser_lifetime(caching or "") >= sites.LONG_CACHE


def _checked_on_each_use(caching: str) -> str:
    return "private, no-cache" if "private" in caching.lower() else "no-cache"


def _by_value(
    kind: Kind, field: str, scope: Scope, stored: str | None, to: str | None
) -> ScanFinding:
    """Makes a finding whose remedy applies only to objects with this very value."""
    return ScanFinding(kind, field, Remedy(field, scope, stored or "", to), stored, to)


_mended_caching = lru_cache(maxsize=1024)(cache_control.mended)


@cache
def _filter(scope: Scope) -> KeyFilter:
    return KeyFilter(Match.model_validate(scope.match) if scope.match else None)
