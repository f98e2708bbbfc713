"""What is wrong with one object, by the knowledge behind the warnings and behind `auto`."""

from collections.abc import Iterator
from enum import Enum
from functools import cache, lru_cache
from typing import Any, NamedTuple

from objmeta.policy.auto import AUTO, auto_encoding, auto_type, media_type
from objmeta.policy.content_types import GENERIC_TYPES
from objmeta.policy.fields import CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, Fields
from objmeta.policy.lint import cache_control, sites, values
from objmeta.policy.models import Match
from objmeta.policy.rulebook.rules import KeyFilter

FOR_GOOD = "public, max-age=31536000, immutable"


class Kind(Enum):
    """A fault's rules must come in this order, since `auto` looks at the encoding."""

    JUNK_ENCODING = "junkEncoding", "an encoding that browsers cannot decode"
    NO_ENCODING = "missingEncoding", "precompressed, and served without its encoding"
    BLANK_TYPE = "blankType", "no real type, so browsers download or refuse it"
    WRONG_TYPE = "wrongType", "a type that does not fit"
    IGNORED_CACHING = "ignoredCacheControl", "a Cache-Control that caches ignore"
    LONG_CACHED_PAGE = "longCachedPage", "a page or service worker cached for a week or more"
    UNKNOWN_ENCODING = "unknownEncoding", "an encoding that no browser knows"
    UNCACHED_ASSET = "uncachedHashedAsset", "a hash in its name, so it could be cached for good"
    UNLIKE_SIBLINGS = "unlikeSiblings", "unlike all other such files in its folder"

    def __init__(self, label: str, description: str) -> None:
        self.label, self.description = label, description

    @property
    def is_fault(self) -> bool:
        """Else it is a matter of taste, or needs a look at the content."""
        return self not in (Kind.UNKNOWN_ENCODING, Kind.UNCACHED_ASSET, Kind.UNLIKE_SIBLINGS)


class Scope(Enum):
    """The keys that a remedy is for."""

    ALL = "all"
    PAGES = "pages"
    OTHER_THAN_PAGES = "other than pages"
    UNHASHED_PAGES = "unhashed pages"
    HASHED_ASSETS = "hashed assets"

    @property
    def match(self) -> dict[str, Any]:
        return _MATCHES[self]

    def holds(self, key: str) -> bool:
        return _filter(self).admits(key)


_MATCHES: dict[Scope, dict[str, Any]] = {
    Scope.ALL: {},
    Scope.PAGES: {"include": sites.ENTRY_POINTS},
    Scope.OTHER_THAN_PAGES: {"exclude": sites.ENTRY_POINTS},
    Scope.UNHASHED_PAGES: {"include": sites.ENTRY_POINTS, "exclude": [sites.FINGERPRINTED]},
    Scope.HASHED_ASSETS: {
        # As webpack and Angular name them, or Vite. A date or a plain word is no hash.
        "regex": r"[.-][0-9a-f]{8,32}(\.chunk)?"
        r"\.(m?js|css|wasm|woff2?|ttf|svg|png|jpe?g|webp|avif)$"
        r"|(^|/)assets/.*-[A-Za-z0-9_]{8}\.(js|css)$",
        "exclude": [f"*[.-]{'[0-9]' * 8}.*", f"*-?{'[a-z_]' * 7}.{{js,css}}"],
    },
}


class Remedy(NamedTuple):
    """One rule."""

    field: str
    scope: Scope
    stored: str | None  # the value that it is for, empty for none; None if it is for any
    wanted: str | None


class Finding(NamedTuple):
    kind: Kind
    remedy: Remedy
    before: str | None
    after: str | None


def findings_in(key: str, fields: Fields) -> Iterator[Finding]:
    """Each takes the earlier ones for mended."""
    encoding = fields.get(CONTENT_ENCODING)
    if encoding and (mended := values.mended_encoding(encoding)) != encoding:
        yield _by_value(Kind.JUNK_ENCODING, CONTENT_ENCODING, Scope.ALL, encoding, mended)
        encoding = mended
    elif encoding and values.fault_in(CONTENT_ENCODING, encoding):
        yield _by_value(Kind.UNKNOWN_ENCODING, CONTENT_ENCODING, Scope.ALL, encoding, None)
    if not encoding and (implied := auto_encoding(key)):
        remedy = Remedy(CONTENT_ENCODING, Scope.ALL, "", AUTO)
        yield Finding(Kind.NO_ENCODING, remedy, encoding, encoding := implied)
    yield from _of_type(key, fields.get(CONTENT_TYPE), encoding)
    yield from _of_caching(key, fields.get(CACHE_CONTROL))


def _of_type(key: str, stored: str | None, encoding: str | None) -> Iterator[Finding]:
    auto = auto_type(key)
    if auto and (fitting := auto.resolve(stored, encoding)) != stored:
        kind = Kind.BLANK_TYPE if media_type(stored) in GENERIC_TYPES else Kind.WRONG_TYPE
        yield Finding(kind, Remedy(CONTENT_TYPE, Scope.ALL, None, AUTO), stored, fitting)
    elif stored and (mended := values.mended_type(stored)) != stored:
        yield _by_value(Kind.WRONG_TYPE, CONTENT_TYPE, Scope.ALL, stored, mended)


def _of_caching(key: str, stored: str | None) -> Iterator[Finding]:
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
        yield _by_value(Kind.UNCACHED_ASSET, CACHE_CONTROL, Scope.HASHED_ASSETS, stored, FOR_GOOD)


def is_guarded(caching: str | None) -> bool:
    return any(word in (caching or "").lower() for word in ("private", "no-store"))


def _is_long(caching: str | None) -> bool:
    return cache_control.browser_lifetime(caching or "") >= sites.LONG_CACHE


def _checked_on_each_use(caching: str) -> str:
    return "private, no-cache" if "private" in caching.lower() else "no-cache"


def _by_value(kind: Kind, field: str, scope: Scope, stored: str | None, to: str | None) -> Finding:
    return Finding(kind, Remedy(field, scope, stored or "", to), stored, to)


_mended_caching = lru_cache(maxsize=1024)(cache_control.mended)


@cache
def _filter(scope: Scope) -> KeyFilter:
    return KeyFilter(Match.model_validate(scope.match) if scope.match else None)
