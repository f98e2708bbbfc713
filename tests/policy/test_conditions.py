"""`where`, `unless` and `regex`."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.policy.globs import Globs, ValuePattern
from objmeta.policy.key_regex import KeyRegex
from objmeta.policy.lint.reach import DEAD
from tests.support.rules import NOW, outcome, rulebook, warnings


def when(values, **match):
    return {"match": match, "set": values}


@pytest.mark.parametrize(
    ("pattern", "value", "matches"),
    [
        ("", None, True),
        ("", "a", False),
        ("text*", "TEXT/html", True),
        ("text", "text/html", False),
        ("*private*", "max-age=1, Private", True),
        ("{aws-chunked,utf-8}", "UTF-8", True),
        ("a?[/x]", "a//", True),
        ("?*", None, False),
        ("*", "\udcff\n", True),
    ],
)
def test_a_pattern_is_a_glob_over_the_whole_value(pattern, value, matches):
    fields = {"metadata.a": value} if value else {}
    for part in ("where", "unless"):
        book = rulebook(when({"contentLanguage": "de"}, **{part: {"metadata.A": pattern}}))
        assert ("contentLanguage" in outcome(book, fields)) == (matches == (part == "where"))


def test_all_of_where_must_match_and_none_of_unless():
    both = {"metadata.a": "1", "metadata.b": "1"}
    half = {"metadata.a": "1"}
    assert outcome(rulebook(when({"contentLanguage": "de"}, where=both)), half) == half
    assert outcome(rulebook(when({"contentLanguage": "de"}, unless=both)), half) == half


def test_the_type_that_a_store_shows_for_none_is_absent():
    book = rulebook(when({"contentType": "text/html"}, where={"contentType": ""}))
    assert outcome(book, {"contentType": "binary/octet-stream"}) == {"contentType": "text/html"}


def test_a_rule_sees_what_the_rules_before_it_left_and_those_after_it_in_the_next_round():
    by_type = when({"cacheControl": "no-cache"}, where={"contentType": "text/html*"})
    auto = {"set": {"contentType": "auto"}}
    for rules in ([auto, by_type], [by_type, auto]):
        expected = {"contentType": "text/html", "cacheControl": "no-cache"}
        assert outcome(rulebook(*rules), key="a.html") == expected


def test_replace_spares_the_work_of_a_rule_whose_condition_no_longer_holds():
    book = rulebook(when({"cacheControl": "a"}, where={"cacheControl": ""}), directive="REPLACE")
    others = {"expires": "0", "metadata.m": "1"}
    assert outcome(book, others) == outcome(book, {"cacheControl": "a"}) == {"cacheControl": "a"}
    assert outcome(book, others | {"cacheControl": "own"}) == {"cacheControl": "own"}


def test_named_groups_are_variables_escaped_like_the_key():
    values = {"tags": {"t": "$(team)"}, "contentDisposition": "inline; filename=$(team).$(ext)"}
    book = rulebook(
        when(values | {"metadata": {"m": "$(more)"}}, regex="^t/(?P<team>[^/]+)/(?P<more>x)?")
    )
    assert outcome(book, key='t/a,"$(key)/f.txt') == {
        "tags.t": 'a_"$(key)',
        "contentDisposition": 'inline; filename="a,\\"$(key).txt"',
    }
    assert (book.prefixes(), book.intent("x/t/a/f", 1)) == (["t/"], None)


@given(st.text("ab/|()?*.^$\\[]{}2i", max_size=9), st.text("ab/.", max_size=5))
@settings(max_examples=3000)
def test_the_listing_leaves_out_no_key_that_a_regex_matches(rest, key):
    try:
        regex = KeyRegex(f"^{rest}")
    except ValueError:
        return
    assert key.startswith(regex.prefix) or not regex.matches(key)


@given(st.integers(1, 300), st.sampled_from(["*a", "**/a", "{a,*}", "?*", "[ab]*"]))
def test_no_pattern_is_left_to_a_backtracking_engine(repeats, piece):
    """RE2 takes linear time. With backtracking these would not end within the suite's time-out."""
    pattern, text = (piece * repeats)[: 1000 // len(piece) * len(piece)] + "c", "a" * 1000
    assert not Globs([pattern]).matches(text)
    assert not ValuePattern(pattern).matches(text)
    assert not KeyRegex("(a*)*" * (repeats % 50 + 1) + "c").matches(text)
    with pytest.raises(ValueError, match="not an RE2"):
        KeyRegex(r"(a*)\1")


NAMES = ["cacheControl", "contentType", "contentEncoding", "metadata.a", "tags.a"]
VALUES = ["x/1", "x/2", "gzip"]
FIELDS = st.dictionaries(st.sampled_from(NAMES), st.sampled_from(VALUES), max_size=4)
GLOBS = st.lists(
    st.sampled_from(
        ["**", "*.css", "*.{css,gz}", "a/**", "a/*", "*/b/**", "b.css", "[a-b].*", "?.gz"]
    ),
    min_size=1,
    max_size=2,
)
CONDITIONS = st.dictionaries(
    st.sampled_from(NAMES), st.sampled_from(["", "x/*", "?*", *VALUES]), min_size=1, max_size=2
)
KEYS = [
    folder + name
    for folder in ("", "a/", "a/b/", "c/b/")
    for name in ("b.css", "c.css", "c.gz", "b.css.gz", "d")
]


@st.composite
def rules(draw):
    optional = {"include": GLOBS, "where": CONDITIONS}
    if draw(st.integers(0, 2)) == 0:
        optional |= {"exclude": GLOBS, "unless": CONDITIONS, "minSize": st.just(5)}
        optional["regex"] = st.sampled_from(["^a/", "css$"])
    rule = {"match": match} if (match := draw(st.fixed_dictionaries({}, optional=optional))) else {}
    for name in draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=2, unique=True)):
        group, _, member = name.partition(".")
        choices = {"contentType": ["x/1", "x/2", "auto"], "contentEncoding": ["gzip", "auto"]}
        value = draw(st.sampled_from([None, *choices.get(name, ["gzip", "$(ext)", "1"])]))
        if value is None:
            rule.setdefault("remove", []).append(draw(st.sampled_from([name, group])))
        else:
            rule.setdefault("set", {})[group] = {member: value} if member else value
    return rule


RULES = st.lists(rules(), min_size=1, max_size=4)
SPECS = st.fixed_dictionaries(
    {"directive": st.sampled_from(["REPLACE", "REPLACE_NEW"])},
    optional={"selector": st.sampled_from([{"prefix": "a/"}, {"exclude": ["*.gz"]}])},
)


@settings(max_examples=500)
@given(RULES, SPECS, FIELDS)
def test_a_second_pass_writes_nothing(written, more, fields):
    book = rulebook(*written, **more)
    for key in KEYS:
        once = outcome(book, fields, key)
        assert outcome(book, once, key) == once


@given(st.permutations(range(4)), st.integers(0, 3), RULES, FIELDS)
def test_rules_that_go_round_write_nothing(order, start, others, fields):
    ring = [
        when({"contentLanguage": str((n + 1) % 4)}, where={"contentLanguage": str(n)})
        for n in order
    ]
    # Each also moves a second field, so that no round ends where it began.
    ring += [
        when({"metadata": {"next": "1"}}, where={"metadata.bit": ""}),
        when({"metadata": {"next": "0"}}, where={"metadata.bit": "1"}),
        when({"metadata": {"bit": "1"}}, where={"metadata.next": "1"}),
        {"match": {"where": {"metadata.next": "0"}}, "remove": ["metadata.bit"]},
    ]
    harmless = [rule for rule in others if "metadata" not in rule.get("remove", ())]
    fields = fields | {"contentLanguage": str(start)}
    intent = rulebook(*harmless, *ring).intent("k", 1)
    assert (intent.drift(fields, NOW), "metadata.bit" in intent.settled(fields, NOW).unstable) == (
        [],
        True,
    )


def test_a_rule_that_is_warned_of_as_dead_changes_no_result():
    found = []

    @settings(max_examples=500)
    @given(RULES, SPECS, st.lists(FIELDS, min_size=1, max_size=3))
    def check(written, more, objects):
        for warning in warnings(*written, **more):
            if dead := re.match(rf"rules\[(\d)\]: it (can never match, and so )?{DEAD}", warning):
                found.append(bool(dead[2]))
                rest = [rule for index, rule in enumerate(written) if index != int(dead[1])]
                idle = when({"cacheControl": "a"}, include=["nothing"])
                books = rulebook(*written, **more), rulebook(*rest, idle, **more)
                for case in ((f, key, size) for f in objects for key in KEYS for size in (1, 9)):
                    assert outcome(books[0], *case) == outcome(books[1], *case)

    check()
    assert min(found.count(True), found.count(False)) >= 10
