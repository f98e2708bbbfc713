"""Stored fields, `$(filename)` and a table's cells as variables."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.policy.lint.notes import notes_on_spec
from objmeta.policy.templates import file_name_in
from tests.support.policy_table import S3, SWIFT
from tests.support.rules import NOW, outcome, rulebook

RENAME = {"set": {"metadata": {"new": "$(metadata.Old)"}}, "remove": ["metadata.old"]}
DOWNLOAD = {"set": {"contentDisposition": 'attachment; filename="$(filename)"'}}
TEXTS = st.lists(
    st.sampled_from(
        ["a", '"', "\\", "\n", "\r", "$(key)", "$$(", ";", " ", "é", "\udcff", "%41", "x" * 10_000]
    ),
    min_size=1,
    max_size=4,
).map("".join)


def moved_to(field):
    return {"set": {field: "$(metadata.old)"}, "remove": ["metadata.old"]}


def withheld(book, fields):
    return dict(book.intent("dir/file.txt", 1).settled(fields, NOW).withheld)


@pytest.mark.parametrize("directive", ["REPLACE_NEW", "REPLACE"])
def test_a_rename_is_made_once_and_its_result_stays(directive):
    book = rulebook(RENAME, directive=directive)
    assert outcome(book, {"metadata.old": "a $(key) é"}) == {"metadata.new": "a $(key) é"}
    assert outcome(book, {"metadata.new": "1"}) == {"metadata.new": "1"}
    assert outcome(book, {}) == {}


def test_a_variable_shows_the_field_as_the_rules_before_left_it():
    first = {"set": {"cacheControl": "max-age=1"}}
    second = {
        "set": {"metadata": {"was": "it was $(cacheControl)"}, "cacheControl": "$(cacheControl)"}
    }
    assert (
        outcome(rulebook(first, second), {"cacheControl": "old"})["metadata.was"]
        == "it was max-age=1"
    )


def test_a_group_of_the_same_name_wins():
    rule = {"match": {"regex": "^(?P<filename>[^/]+)/"}} | DOWNLOAD
    assert outcome(rulebook(rule)) == {"contentDisposition": 'attachment; filename="dir"'}


@pytest.mark.parametrize(
    ("stored", "name"),
    [
        (None, 'filename="file.txt"'),
        ("inline", 'filename="file.txt"'),
        ('inline; filename="Company logo.svg"', 'filename="Company logo.svg"'),
        ("inline; FILENAME=a.svg; size=1", 'filename="a.svg"'),
        (r'inline; filename="a;\"b\".svg"', r'filename="a;\"b\".svg"'),
        ("inline; filename=x; filename*=utf-8''%C3%A9", "filename=\"_\"; filename*=UTF-8''%C3%A9"),
        ('inline; filename="\udce9"', "filename=\"_\"; filename*=UTF-8''%C3%A9"),
    ],
)
def test_the_file_name_is_kept(stored, name):
    fields = {"contentDisposition": stored} if stored else {}
    assert outcome(rulebook(DOWNLOAD), fields) == {"contentDisposition": f"attachment; {name}"}


@pytest.mark.parametrize("directive", ["REPLACE_NEW", "REPLACE"])
@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("contentType", "text/html; charset=utf-8", "runs scripts"),
        ("contentType", "IMAGE/SVG+XML", "runs scripts"),
        ("contentType", "application/x-javascript", "runs scripts"),
        ("contentType", "unknown/unknown", "runs scripts"),
        ("contentType", "image/png; a=b, text/html", "not a media type"),
        ("websiteRedirectLocation", "https://elsewhere.test/", "another site"),
        ("websiteRedirectLocation", "//elsewhere.test/", "another site"),
        ("websiteRedirectLocation", "/\\elsewhere.test/", "another site"),
        ("websiteRedirectLocation", "there", "does not start"),
        ("cacheControl", "é", "not ASCII"),
        ("cacheControl", "x" * 10_000, "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_a_value_is_withheld_and_its_source_stays(directive, field, value, cause):
    book, fields = rulebook(moved_to(field), directive=directive), {"metadata.old": value}
    assert (outcome(book, fields), cause in withheld(book, fields)[field]) == (fields, True)


def test_a_redirect_may_stay_on_the_site_that_the_policy_names():
    for template, is_allowed in (
        ("https://a.test/$(metadata.p)", True),
        ("https://a.test$(metadata.p)", False),
    ):
        book = rulebook({"set": {"websiteRedirectLocation": template}})
        assert (not withheld(book, {"metadata.p": ".elsewhere.test"})) == is_allowed


def test_a_value_with_one_of_two_sources_removes_neither():
    rule = {"set": {"metadata": {"c": "$(metadata.a)-$(metadata.b)"}}, "remove": ["metadata"]}
    assert outcome(rulebook(rule), {"metadata.a": "1", "metadata.c": "2"}) == {
        "metadata.a": "1",
        "metadata.c": "2",
    }


@pytest.mark.parametrize("template", ["x$(metadata.a)", "$(metadata.a)" * 200])
def test_a_value_that_grows_is_unstable(template):
    book = rulebook({"set": {"metadata": {"a": template}}}, bucket=SWIFT)
    assert book.intent("k", 1).settled({"metadata.a": "1"}, NOW).unstable == {"metadata.a"}


@settings(max_examples=400)
@given(
    TEXTS,
    st.sampled_from(["metadata.old", "row.name"]),
    st.sampled_from(["$({})", "a $({})", 'inline; filename="$({})"']),
    st.sampled_from(["metadata.new", "tags.new", "cacheControl", "contentDisposition"]),
)
def test_any_text_stays_text_or_is_withheld(text, source, template, field):
    value = template.format(source).replace(
        'inline; filename="', "" if "." in field else 'inline; filename="'
    )
    group, _, name = field.partition(".")
    book = rulebook({"set": {group: {name: value.rstrip('"')} if name else value}}, bucket=S3)
    after = outcome(book, {source: text})
    if withheld(book, {source: text}) or not text.strip(" "):
        assert field not in after or not text.strip(" ")
        return
    assert not {"\n", "\r", "dir/file"} & {*after[field], after[field][:8]}
    assert "dir/file.txt" not in after[field]
    assert outcome(book, after) == after
    if field == "contentDisposition" and "filename" in template and "\udcff" not in text:
        assert file_name_in(after[field]) == text


def test_notes():
    rule = {"set": {"cacheControl": "${metadata.x}"}, "remove": ["metadata.x-amz-meta-a"]}
    first, second = map(str, notes_on_spec(rulebook(rule).spec))
    assert ("write $(metadata.x)" in first, "write metadata.a" in second) == (True, True)
