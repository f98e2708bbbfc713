"""Warns of rules that would break a website."""

import re
from collections.abc import Iterator

from objmeta.policy.auto import AUTO, media_type
from objmeta.policy.fields import CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, REDIRECT
from objmeta.policy.globs import Globs
from objmeta.policy.lint.cache_control import browser_lifetime
from objmeta.policy.lint.slips import Slip
from objmeta.policy.providers import OBS
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.rulebook.rules import CompiledRule
from objmeta.policy.text import printable

LONG_CACHE = 7 * 86400  # seconds
_WORKERS = ("sw.js", "service-worker.js", "serviceworker.js", "ngsw-worker.js")
ENTRY_POINTS = [
    "{*.html,*.htm,{sw,service-worker,serviceworker,ngsw-worker,firebase-messaging-sw}.js}{,.gz,.br}"
]
FINGERPRINTED = f"**{'[0-9a-f]' * 8}**"
_IS_ENTRY_POINT = Globs(ENTRY_POINTS).matches
_IS_FINGERPRINTED = Globs([FINGERPRINTED]).matches
_ASSET_FOLDER = re.compile(
    r"(?i)asset|static|image|img|media|font|upload|photo|video|_next|cdn|tile"
)


def is_entry_point(key: str) -> bool:
    """Whether the key is a page or a service worker.

    Its address never changes, so browsers must see a new version of it soon.
    """
    return _IS_ENTRY_POINT(key) and not _IS_FINGERPRINTED(key)


def caches_for_long(rule: CompiledRule) -> bool:
    value = rule.constants.get(CACHE_CONTROL)
    return isinstance(value, str) and browser_lifetime(value) >= LONG_CACHE


def long_cache_slip(index: int, example: str) -> Slip:
    return Slip(
        f"rules[{index}].set.{CACHE_CONTROL}",
        f"browsers would keep {printable(example, 100)} for a week or more, and no undo recalls "
        "that; exclude pages and service workers, or give them no-cache in a later rule",
    )


def site_slips(rulebook: Rulebook) -> Iterator[Slip]:
    prefix = rulebook.spec.prefix
    root = prefix[: prefix.rfind("/") + 1]
    for rule in rulebook.rules:
        place = f"rules[{rule.index}].set"
        if caches_for_long(rule):
            for key in _likely_entry_points(rulebook, rule, root):
                if rulebook.deciding_rule(key, 2000, CACHE_CONTROL) == rule.index:
                    yield long_cache_slip(rule.index, key)
                    break
        if fault := _fault_for_all_files(rulebook, rule, root):
            yield Slip(f"{place}.{fault[0]}", fault[1])
        is_in_folder = "/" in prefix or all("/" in each for each in rule.keys.prefixes())
        if rule.outline.get(REDIRECT) and rulebook.spec.provider is OBS and is_in_folder:
            yield Slip(
                f"{place}.{REDIRECT}", "OBS follows a redirect only on a key outside any folder"
            )


def _likely_entry_points(rulebook: Rulebook, rule: CompiledRule, root: str) -> Iterator[str]:
    """Guesses keys of pages and service workers from the rule's patterns, without a listing."""
    match = rulebook.spec.rules[rule.index].match
    written = " ".join([*((match and match.include) or ()), (match and match.regex) or ""])
    folders = [root, *(each[: each.rfind("/") + 1] for each in rule.keys.prefixes())]
    if "htm" in written:
        names = re.findall(r"[\w-]+\.html?", written.replace("\\", ""))
        yield from (folder + name for folder in folders for name in ("index.html", *names))
    for name in (name for name in _WORKERS if name[:-3] in written):
        yield from (folder + name for folder in folders)
    if not _ASSET_FOLDER.search(root) and not rule.conditions:
        yield f"{root}index.html"


def _fault_for_all_files(
    rulebook: Rulebook, rule: CompiledRule, root: str
) -> tuple[str, str] | None:
    """Returns the field and a message if a value for one kind of file reaches every kind."""
    content_type = rule.constants.get(CONTENT_TYPE)
    is_fallback = isinstance(content_type, str) and media_type(content_type) == "text/html"
    later = (other.outline.get(CONTENT_TYPE) for other in rulebook.rules[rule.index + 1 :])
    if rule.conditions or rule not in rulebook.matching(f"{root}file.unheard-of", None):
        return None
    if is_fallback and AUTO in later:
        return (
            CONTENT_TYPE,
            "as a fallback, it makes a page of every file that auto does not know; for pages "
            "without an extension, give this rule match: {regex: '(^|/)[^./]+$'}",
        )
    types_by_suffix = rule.outline.get(CONTENT_TYPE) == AUTO
    if types_by_suffix and rule.constants.get(CONTENT_ENCODING) in ("gzip", "br", "zstd"):
        return (
            CONTENT_ENCODING,
            f"it compresses nothing, and breaks each file that is not compressed; write {AUTO}, "
            "or name those that are in match",
        )
    return None
