import re
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from objmeta.policy.fields import Change, with_changes
from tests.support.policy_table import OBS, S3, SWIFT
from tests.support.rules import NOW, outcome, rulebook

KEYS = st.text(min_size=1, max_size=30).filter(lambda key: not key.endswith("/"))


def value(field, template, key, bucket=OBS):
    group, _, name = field.partition(".")
    declared = {group: {name: template}} if name else {field: template}
    return outcome(rulebook({"set": declared}, bucket=bucket), key=key).get(field)


def test_the_last_rule_that_names_a_field_wins():
    book = rulebook(
        {"set": {"cacheControl": "1", "contentLanguage": "en", "metadata": {"A": "1", "b": "1"}}},
        {"match": {"include": ["*.txt"]}, "set": {"cacheControl": "2"}, "remove": ["metadata.a"]},
        {"match": {"include": ["*.png"]}, "set": {"contentLanguage": "de"}},
    )
    assert outcome(book, {"metadata.a": "0", "expires": "0"}) == {
        "cacheControl": "2",
        "contentLanguage": "en",
        "metadata.b": "1",
        "expires": "0",
    }
    assert [
        book.deciding_rule("a.txt", 1, f) for f in ("cacheControl", "metadata.b", "expires")
    ] == [1, 0, None]


def test_replace_deletes_the_unnamed_but_not_what_describes_the_bytes():
    safe = {"contentType": "a/b", "contentEncoding": "gzip", "storageClass": "WARM", "tags.t": "1"}
    safe["deleteAt"] = "2030-01-01T00:00:00Z"
    doomed = dict.fromkeys(
        (
            "contentDisposition",
            "contentLanguage",
            "expires",
            "websiteRedirectLocation",
            "metadata.x",
        ),
        "1",
    )
    assert outcome(rulebook(directive="REPLACE"), safe | doomed) == safe | {
        "cacheControl": "no-cache"
    }


def test_removing_a_group_spares_what_the_rule_sets():
    book = rulebook(
        {"set": {"tags": {"early": "1"}}}, {"remove": ["tags"], "set": {"tags": {"own": "1"}}}
    )
    assert outcome(book, {"tags.old": "1", "metadata.m": "1"}) == {
        "tags.own": "1",
        "metadata.m": "1",
    }


def test_removals_that_a_store_shows_as_defaults_hold():
    book = rulebook({"remove": ["contentType", "storageClass"]})
    blank = {"contentType": "binary/octet-stream", "storageClass": "STANDARD"}
    assert book.intent("a", 1).drift(blank, NOW) == []
    assert outcome(book, {"contentType": "a/b", "storageClass": "WARM"}) == {
        "storageClass": "STANDARD"
    }


@pytest.mark.parametrize(
    ("key", "current", "expected"),
    [
        ("A.HTML", "binary/octet-stream", "text/html"),
        ("a.html", "text/html; charset=utf-8", "text/html; charset=utf-8"),
        ("a.js", "text/plain; charset=utf-8", "text/javascript; charset=utf-8"),
        ("a.unknown", "x/y", "x/y"),
        ("a.css/README", "x/y", "x/y"),
        (".css", "x/y", "x/y"),
    ],
)
def test_auto_content_type(key, current, expected):
    book = rulebook({"set": {"contentType": "auto"}})
    assert outcome(book, {"contentType": current}, key)["contentType"] == expected


def test_expires_is_compared_as_an_instant_and_sent_as_an_http_date():
    intent = rulebook({"set": {"expires": "2030-01-31T01:00:00+01:00"}}).intent("a", 1)
    assert intent.drift({"expires": "THU, 31 Jan 2030 00:00:00 GMT"}, NOW) == []
    assert intent.drift({"expires": "0"}, NOW) == [
        Change("expires", "0", "Thu, 31 Jan 2030 00:00:00 GMT")
    ]


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (None, "2027-01-16T08:00:00Z"),
        ("2030-01-01T00:00:00Z", "2027-01-16T08:00:00Z"),
        ("2027-01-15T09:00:00Z", "2027-01-15T09:00:00Z"),
    ],
)
def test_delete_after_never_postpones(current, expected):
    book = rulebook({"set": {"deleteAfter": "1d"}}, bucket=SWIFT)
    assert outcome(book, current and {"deleteAt": current}) == {"deleteAt": expected}


def test_what_is_selected():
    book = rulebook(
        {"match": {"minSize": "1Ki", "maxSize": "2k"}, "remove": ["expires"]},
        selector={"exclude": ["*.tmp"], "include": ["**", "named/"]},
        journal={"prefix": "log"},
    )
    cases = [("a", 1023), ("a", 1024), ("a", 2000), ("a", 2001), ("a.tmp", 1024), ("dir/", 1024)]
    cases += [("named/", 1024), ("log/a", 1024), ("logo", 1024), ("x.objmeta-journal.jsonl", 1024)]
    selected = [case for case in cases if book.intent(*case)]
    assert selected == [("a", 1024), ("a", 2000), ("named/", 1024), ("logo", 1024)]


@pytest.mark.parametrize(
    ("selector", "includes", "prefixes"),
    [
        (None, [["a/{x,y}/*.js"], ["a/x/deep/**", "b/*"]], ["a/x/", "a/y/", "b/"]),
        ({"prefix": "a/x"}, [["a/**"], ["b/**"]], ["a/x"]),
        ({"include": ["img/2026-*/**"]}, [["*.png"]], ["img/2026-"]),
        (None, [["a/**"], ["*.png"]], [""]),
        ({"prefix": "c/"}, [["a/**"]], []),
    ],
)
def test_the_listing_is_narrowed_to_literal_prefixes(selector, includes, prefixes):
    rules = [{"match": {"include": include}, "remove": ["expires"]} for include in includes]
    assert rulebook(*rules, **({"selector": selector} if selector else {})).prefixes() == prefixes


@pytest.mark.parametrize(
    ("field", "template", "key", "expected"),
    [
        (
            "metadata.m",
            "$(key) $(basename) $(ext) $$(key)",
            "a/b.tar.GZ",
            "a/b.tar.GZ b.tar.GZ GZ $(key)",
        ),
        ("metadata.m", " café 100% ", "k", "caf%C3%A9 100%"),
        ("metadata.m", "$(key)", "$(ext)\r\n.x", "$(ext)%0D%0A.x"),
        ("metadata.m", "$(ext)", "README", None),
        ("tags.t", "$(key)", "a/b,c", "a_b_c"),
        ("cacheControl", "ext=$(basename)", 'a", public', "ext=a%22%2C%20public"),
        ("websiteRedirectLocation", "/$(key)", "/evil.example/?x#y", "/%2Fevil.example/%3Fx%23y"),
        ("websiteRedirectLocation", "https://h/é/$(key)", "a b", "https://h/%C3%A9/a%20b"),
        ("contentDisposition", "attachment; filename=a.txt", "k", "attachment; filename=a.txt"),
        ("contentDisposition", "inline; filename=$(basename)", 'a";b', 'inline; filename="a\\";b"'),
        (
            "contentDisposition",
            'attachment; filename="é; 1.txt"; size=1',
            "k",
            "attachment; filename=\"_; 1.txt\"; filename*=UTF-8''%C3%A9%3B%201.txt; size=1",
        ),
        (
            "contentDisposition",
            "attachment; filename*=UTF-8''$(key)",
            "d/é",
            "attachment; filename*=UTF-8''d%2F%C3%A9",
        ),
    ],
)
def test_values_are_escaped_for_their_place(field, template, key, expected):
    assert value(field, template, key) == expected


def test_only_swift_takes_utf8_as_it_is():
    values = [value("metadata.m", "é", "k", bucket) for bucket in (OBS, S3, SWIFT)]
    assert values == ["%C3%A9", "%C3%A9", "é"]


@given(KEYS)
def test_no_key_breaks_out_of_a_file_name(key):
    header = value("contentDisposition", 'attachment; filename="$(basename)"', key)
    match = re.fullmatch(
        r'attachment; filename="((?:[ !#-\[\]-~]|\\["\\])*)"(?:; filename\*=UTF-8\'\'([\w%.~-]+))?',
        header,
    )
    assert match
    name = unquote(match[2]) if match[2] else re.sub(r"\\(.)", r"\1", match[1])
    assert name == key.rpartition("/")[2]


FIELD_NAMES = ["cacheControl", "contentType", "expires", "metadata.a", "metadata.b", "tags.a"]


@given(
    KEYS,
    st.dictionaries(st.sampled_from(FIELD_NAMES), st.text()),
    st.sampled_from(["REPLACE", "REPLACE_NEW"]),
)
def test_fixing_the_drift_leaves_none_and_touches_only_named_fields(key, fields, directive):
    declared = {"contentType": "auto", "metadata": {"a": "$(key)"}, "tags": {"b": "$(ext)"}}
    intent = rulebook({"set": declared, "remove": ["expires"]}, directive=directive).intent(key, 1)
    changes = intent.drift(fields, NOW)
    assert all(intent.names(change.field) for change in changes)
    assert intent.drift(with_changes(fields, changes), NOW) == []
