"""`auto` never makes a working object worse."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from objmeta.policy.content_types import CONTENT_TYPES, GENERIC_TYPES, KNOWN_TYPES
from tests.support.rules import outcome, rulebook

BLANK = "binary/octet-stream"
AUTO = {"set": {"contentType": "auto"}}


def typed(key, content_type, encoding=None, rules=(AUTO,)):
    fields = {"contentType": content_type, "contentEncoding": encoding}
    fields = {name: value for name, value in fields.items() if value}
    return outcome(rulebook(*rules), fields, key).get("contentType")


@pytest.mark.parametrize(
    ("key", "content_type", "encoding"),
    [
        ("site.css.gz", "text/css", "gzip"),
        ("game.wasm.gz", "application/wasm", "x-gzip"),
        ("app.js.zst", "text/javascript", "zstd"),
        ("app.js.br", "application/javascript", "aws-chunked, BR"),
        ("game.data.gz", "application/octet-stream", "gzip"),
        ("export.gz", "application/json", "gzip"),
        ("backup.tar.gz", "application/gzip", "gzip"),
        ("app.js", "application/javascript; charset=utf-8", None),
        ("feed.xml", "application/rss+xml", None),
        ("manifest.json", "application/manifest+json", None),
        ("voice.webm", "audio/webm", None),
        ("mod.ts", "application/typescript", None),
        ("font.woff", "application/font-woff", None),
        ("font.pfb", "application/x-font", None),
        ("tile.pbf", "application/vnd.mapbox-vector-tile", "gzip"),
        ("app.js.br", BLANK, None),
    ],
)
def test_what_works_stays(key, content_type, encoding):
    assert typed(key, content_type, encoding) == content_type


@pytest.mark.parametrize(
    ("key", "content_type", "encoding", "expected"),
    [
        ("site.css.gz", "application/gzip", "gzip", "text/css"),
        ("site.css.gz", "text/css", None, "application/gzip"),
        ("site.css.gz", BLANK, "br", "application/gzip"),
        ("notes.md", "text/plain; charset=utf-8", None, "text/markdown; charset=utf-8"),
        ("a.css", "application/x-empty; charset=binary", None, "text/css"),
        ("a.png", "text/plain; charset=utf-8", None, "image/png"),
        ("a.svgz", BLANK, None, "image/svg+xml"),
        ("a.mvt", BLANK, None, "application/vnd.mapbox-vector-tile"),
        ("a.pbf", BLANK, None, "application/x-protobuf"),
        ("a.pmtiles", BLANK, None, "application/vnd.pmtiles"),
        ("a.usdz", BLANK, None, "model/vnd.usdz+zip"),
        ("a.ipa", BLANK, None, "application/x-itunes-ipa"),
        ("a.plist", BLANK, None, "application/xml"),
        ("a.m3u", BLANK, None, "audio/x-mpegurl"),
        ("a.kml", BLANK, None, "application/vnd.google-earth.kml+xml"),
        ("a.gpx", BLANK, None, "application/gpx+xml"),
        ("a.msi", BLANK, None, "application/x-msi"),
        ("a.whl", BLANK, None, "application/zip"),
        ("a.jfif", None, None, "image/jpeg"),
    ],
)
def test_what_is_wrong_is_mended(key, content_type, encoding, expected):
    assert typed(key, content_type, encoding) == expected


@pytest.mark.parametrize(
    ("key", "before", "after"),
    [
        ("a.css", BLANK, "text/css; charset=utf-8"),
        ("a.html", "text/html", "text/html; charset=utf-8"),
        ("a.js", "application/javascript", "application/javascript; charset=utf-8"),
        ("a.html", "text/html; charset=shift_jis", "text/html; charset=shift_jis"),
        ("a.md", "text/plain; charset=shift_jis", "text/markdown; charset=shift_jis"),
        ("a.png", BLANK, "image/png"),
        ("a.wasm", BLANK, "application/wasm"),
    ],
)
def test_a_charset_is_added_to_text_that_has_none(key, before, after):
    assert typed(key, before, rules=[{"set": {"contentType": "auto; charset=utf-8"}}]) == after


@pytest.mark.parametrize(
    ("key", "encoding"),
    [
        ("a.css.gz", "gzip"),
        ("A.JS.BR", "br"),
        ("a.wasm.zst", "zstd"),
        ("a.svgz", "gzip"),
        *(
            (key, "own")
            for key in ("a.tar.gz", "a.tgz", "a.gz", "a.sql.zst", "a.css", "sitemap.xml.gz")
        ),
    ],
)
def test_auto_encoding(key, encoding):
    book = rulebook({"set": {"contentEncoding": "auto"}})
    assert outcome(book, {"contentEncoding": "own"}, key) == {"contentEncoding": encoding}


def test_a_declared_encoding_counts_in_whichever_rule():
    gzipped = {"match": {"include": ["*.gz"]}, "set": {"contentEncoding": "gzip"}}
    assert typed("a.css.gz", BLANK, rules=[AUTO, gzipped]) == "text/css"
    plain = {"remove": ["contentEncoding"]}
    assert typed("a.css.gz", "text/css", "gzip", rules=[AUTO, plain]) == "application/gzip"


def test_an_earlier_rules_choice_is_not_overwritten_by_a_new_extension():
    rules = [{"set": {"contentType": "x/chosen"}}, AUTO]
    assert [typed(key, "x/own", rules=rules) for key in ("a.pbf", "a.odd", "a.css")] == [
        "x/chosen",
        "x/chosen",
        "text/css",
    ]


@given(
    st.sampled_from(sorted(KNOWN_TYPES)),
    st.sampled_from(["", ".gz", ".br"]),
    st.sampled_from([None, *sorted(GENERIC_TYPES), "text/plain; charset=x", "x/chosen"]),
    st.sampled_from([None, "gzip", "br"]),
    st.sampled_from(["auto", "auto; charset=utf-8"]),
)
def test_it_settles_at_once_and_a_new_extension_only_fills(ending, suffix, before, encoding, auto):
    key, rules = f"a.{ending}{suffix}", [{"set": {"contentType": auto}}]
    after = typed(key, before, encoding, rules)
    assert typed(key, after, encoding, rules) == after
    if not suffix and before == "x/chosen" and ending not in (*CONTENT_TYPES, "svgz"):
        assert after == before
