"""Warns of values that a store keeps, but that browsers and caches ignore."""

import re
from collections.abc import Callable, Iterator

from objmeta.policy import templates
from objmeta.policy.auto import AUTO, AUTO_TYPE, media_type
from objmeta.policy.fields import (
    CACHE_CONTROL,
    CONTENT_DISPOSITION,
    CONTENT_ENCODING,
    CONTENT_TYPE,
    METADATA,
    STANDARD_HEADERS,
)
from objmeta.policy.lint import cache_control
from objmeta.policy.lint.slips import Slip
from objmeta.policy.models import Spec

_CODINGS = ("br", "compress", "dcb", "dcz", "deflate", "gzip", "identity", "x-gzip", "zstd")
_CODING_FOR = {"brotli": "br", "gz": "gzip", "gzipped": "gzip", "zst": "zstd", "zstandard": "zstd"}
_CHARSET = re.compile(r"(utf|iso-?8859|latin|windows-|(us-)?ascii).*")
# What uploaders leave in the header of content that is not encoded at all.
_NO_CODING = re.compile(rf"{_CHARSET.pattern}|aws-chunked|chunked|binary|[78]bit|none|null|plain|")
_TYPE_FOR = {
    "application/css": "text/css",
    "application/html": "text/html",
    "application/js": "text/javascript",
    "application/text": "text/plain",
    "audio/mp3": "audio/mpeg",
    "image/jpg": "image/jpeg",
    "image/svg": "image/svg+xml",
    "text/htm": "text/html",
    "text/js": "text/javascript",
    "text/txt": "text/plain",
}
_PARAMETERS = r'( *; *[\w*.-]+=("([^"\\]|\\.)*"|[^\s;,"]+))* *;?'
_RESPONSE_HEADER = re.compile(
    r"(access-control|cross-origin)-.+|(cdn|cloudflare-cdn)-cache-control|alt-svc|clear-site-data"
    r"|content-security-policy(-report-only)?|(feature|permissions|referrer)-policy|pragma|vary"
    r"|service-worker-allowed|set-cookie|strict-transport-security|surrogate-control"
    r"|timing-allow-origin|x-(content-type-options|frame-options|robots-tag|xss-protection)"
)


def value_slips(spec: Spec) -> Iterator[Slip]:
    for index, rule in enumerate(spec.rules):
        for field, text in (rule.set.by_field() if rule.set else {}).items():
            regex = rule.match and rule.match.regex
            if fault := _misspelt_variable(text, regex) or fault_in(field, text):
                yield Slip(f"rules[{index}].set.{field}", fault)


def fault_in(field: str, text: str) -> str | None:
    """Says what is wrong with a value, in a rule or on an object. Returns None if nothing is."""
    if field.startswith(METADATA) and _RESPONSE_HEADER.fullmatch(field.removeprefix(METADATA)):
        return (
            "a custom key is served with a prefix, like x-amz-meta-, where no browser looks for "
            "this header; the CDN or proxy in front of the bucket has to add it"
        )
    if field not in _CHECKS or templates.has_variables(text):
        return None
    if named := re.fullmatch(rf"(?i){STANDARD_HEADERS[field]} *: *(.*)", text):
        return f'the header\'s name is not part of its value; write "{named[1]}"'
    return _CHECKS[field](text.strip(" "))


def mended_encoding(text: str) -> str | None:
    """Corrects misspelt codings and drops junk. Returns None if no coding is left.

    The text is returned as it is if it is sound, or holds a coding that we do not know.
    """
    codings = [each.strip().lower() for each in text.split(",")]
    kept = [_CODING_FOR.get(each, each) for each in codings if not _NO_CODING.fullmatch(each)]
    return text if kept == codings or not {*kept} <= {*_CODINGS} else ", ".join(kept) or None


def mended_type(text: str) -> str:
    """Corrects a common misspelling, such as image/jpg, and keeps the parameters."""
    name, semicolon, parameters = text.partition(";")
    return _TYPE_FOR.get(media_type(name), name) + semicolon + parameters


def _misspelt_variable(text: str, regex: object) -> str | None:
    names = [*templates.KEY_VARIABLES, *re.findall(r"\(\?P?<(\w+)>", str(regex))]
    for found in re.finditer(r"\$\{(\w+)\}|\{\{ *\.?(\w+) *\}\}", text):
        if (name := found[1] or found[2]) in names:
            return f"{found[0]} is plain text; for the variable, write $({name})"
    if regex and (numbered := re.search(r"[$\\][1-9]\b", text)):
        return f"{numbered[0]} is plain text; name the group, like (?P<x>...), and write $(x)"
    return None


def _fault_in_encoding(text: str) -> str | None:
    codings = [] if text == AUTO else [each.strip().lower() for each in text.split(",")]
    for coding in (each for each in codings if each not in _CODINGS):
        if coding in _CODING_FOR or coding == AUTO:
            return f"browsers cannot decode {coding}; write {_CODING_FOR.get(coding, AUTO)}"
        if _CHARSET.fullmatch(coding):
            return (
                f"{coding} is a charset, which browsers cannot decode as an encoding; "
                f'write contentType: "auto; charset={coding}" instead'
            )
        return f"browsers cannot decode {coding}; write gzip, br or zstd if the content is that"
    return None


def _fault_in_type(text: str) -> str | None:
    if re.fullmatch(AUTO_TYPE, text):
        return None
    if media_type(text) in _TYPE_FOR:
        return f"browsers do not know {media_type(text)}; write {_TYPE_FOR[media_type(text)]}"
    if not re.fullmatch(rf"[\w.+-]+/[\w.+-]+{_PARAMETERS}", text):
        return 'browsers cannot read this type; write it like "text/html; charset=utf-8"'
    return None


def _fault_in_disposition(text: str) -> str | None:
    if re.fullmatch(rf"(?i)(inline|attachment){_PARAMETERS}", text):
        return None
    return 'browsers read it each in their own way; write inline, or attachment; filename="a b.txt"'


def _fault_in_language(text: str) -> str | None:
    if re.fullmatch(r"[A-Za-z]{2,3}_[A-Za-z]{2}", text):
        return f"a language tag has a hyphen; write {text.replace('_', '-')}"
    return None


_CHECKS: dict[str, Callable[[str], str | None]] = {
    CACHE_CONTROL: cache_control.fault_in,
    CONTENT_DISPOSITION: _fault_in_disposition,
    CONTENT_ENCODING: _fault_in_encoding,
    "contentLanguage": _fault_in_language,
    CONTENT_TYPE: _fault_in_type,
}
