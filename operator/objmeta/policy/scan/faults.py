"""What is wrong with one object, by the knowledge behind the warnings and behind `auto`."""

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

GUARDED = "*{private,no-store}*"
NOT_MOVED = (
    "*{html,xml,xsl,script,flash,unknown,multipart,message}*"  # No uploader may choose these.
)
FOR_GOOD = "public, max-age=31536000, immutable"
_IS_NOT_MOVED = ValuePattern(NOT_MOVED).matches
# Not the encoding, which changes the bytes that clients get; nor Expires, which takes no variable.
_MOVABLE = {
    field: METADATA + header
    for field, header in STANDARD_HEADERS.items()
    if field not in (CONTENT_ENCODING, "expires")
}


class Kind(Enum):
    """A fault's rules must come in this order, since `auto` looks at the encoding."""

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
        self.label, self.description = label, description

    @property
    def is_fault(self) -> bool:
        """Else it is a matter of taste, or needs a look at the content."""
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
    """One rule."""

    field: str
    scope: Scope
    stored: str | None  # the value that it is for, empty for none; None if it is for any
    wanted: str | None
    source: str | None = None  # a custom key that is moved to the field


class ScanFinding(NamedTuple):
    kind: Kind
    field: str
    remedy: Remedy | None
    before: str | None
    after: str | None


def findings_in(key: str, seen: Fields, has_original: bool = False) -> Iterator[ScanFinding]:
    """Each takes the earlier ones for mended.

    `has_original`: the key less its .gz is in the bucket too, so this one is no download.
    """
    fields = dict(seen)
    for look in (_of_custom_keys, partial(_of_encoding, has_original=has_original), _of_type):
        for finding in list(look(key, fields)):
            if finding.kind.is_fault:
                fields = with_changes(fields, [Change(finding.field, None, finding.after)])
            yield finding
    yield from _of_caching(key, fields.get(CACHE_CONTROL))


def _of_custom_keys(key: str, fields: Fields) -> Iterator[ScanFinding]:
    for field, source in _MOVABLE.items():
        value, stored = fields.get(source, ""), fields.get(field)
        is_blank = not stored or (field == CONTENT_TYPE and stored in OBS.blank_content_types)
        if value and is_blank and not (field == CONTENT_TYPE and _IS_NOT_MOVED(value)):
            remedy = Remedy(field, Scope.ALL, "", None, source)
            yield ScanFinding(Kind.CUSTOM_KEY, field, remedy, stored, value)


def _of_encoding(key: str, fields: Fields, *, has_original: bool) -> Iterator[ScanFinding]:
    """Clients unpack what gains an encoding, so no download may get one."""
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


def _of_type(key: str, fields: Fields) -> Iterator[ScanFinding]:
    stored, encoding, auto = fields.get(CONTENT_TYPE), fields.get(CONTENT_ENCODING), auto_type(key)
    by_name = auto.resolve(stored, encoding) if auto else stored
    is_blank = media_type(stored) in GENERIC_TYPES
    if (
        fitting := content.type_by_bytes(key, by_name, stored, encoding, fields) or by_name
    ) != stored:
        kind = Kind.BLANK_TYPE if is_blank else Kind.WRONG_TYPE
        yield ScanFinding(
            kind, CONTENT_TYPE, Remedy(CONTENT_TYPE, Scope.ALL, None, AUTO), stored, fitting
        )
    elif stored and (mended := values.mended_type(stored)) != stored:
        yield _by_value(Kind.WRONG_TYPE, CONTENT_TYPE, Scope.ALL, stored, mended)
    elif is_blank:
        yield ScanFinding(Kind.UNTYPED, CONTENT_TYPE, None, stored, stored)


def _of_caching(key: str, stored: str | None) -> Iterator[ScanFinding]:
    if stored and (mended := _mended_caching(stored)) != stored:
        scope = Scope.ALL
        if _is_long(mended):  # Nobody has seen what that does to a page, since it never worked.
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
    return any(word in (caching or "").lower() for word in ("private", "no-store"))


def _is_long(caching: str | None) -> bool:
    return cache_control.browser_lifetime(caching or "") >= sites.LONG_CACHE


def _checked_on_each_use(caching: str) -> str:
    return "private, no-cache" if "private" in caching.lower() else "no-cache"


def _by_value(
    kind: Kind, field: str, scope: Scope, stored: str | None, to: str | None
) -> ScanFinding:
    return ScanFinding(kind, field, Remedy(field, scope, stored or "", to), stored, to)


_mended_caching = lru_cache(maxsize=1024)(cache_control.mended)


@cache
def _filter(scope: Scope) -> KeyFilter:
    return KeyFilter(Match.model_validate(scope.match) if scope.match else None)
