from fnmatch import fnmatchcase

import pytest
from hypothesis import given
from hypothesis import strategies as st

from objmeta.policy.globs import Globs


@pytest.mark.parametrize(
    ("pattern", "matched", "missed"),
    [
        (
            "*.css",
            ["a.css", "x/y/a.css", ".css", "/a.css", "new\nline/a.css"],
            ["a.CSS", "a.css/b"],
        ),
        ("site/*", ["site/a", "site/.hidden"], ["site/a/b", "x/site/a"]),
        ("site/**", ["site/a", "site/a/b\n"], ["sites/a"]),
        ("a/**/b", ["a/b", "a/x/y/b"], ["a/xb", "ab"]),
        ("**/b", ["b", "a/b"], ["ab"]),
        ("a**/b", ["a/b", "ax/y/b"], ["ab"]),
        ("d/?.txt", ["d/a.txt", "d/é.txt", "d/\udce9.txt"], ["d/ab.txt", "d//.txt"]),
        ("*.{pdf,tar.{gz,xz}}", ["a.pdf", "b/a.tar.xz"], ["a.tar", "a.{pdf"]),
        ("x/[a-c][!0-9]", ["x/bz"], ["x/dz", "x/b1", "x/b/"]),
        ("x/a[+-9]b", ["x/a.b", "x/a0b"], ["x/a/b"]),
        (r"\*\{a,b\}.(c)+$", ["*{a,b}.(c)+$"], ["x{a,b}.(c)+$"]),
    ],
)
def test_what_a_glob_matches(pattern, matched, missed):
    glob = Globs([pattern])
    assert [key for key in matched + missed if glob.matches(key)] == matched


def test_a_pattern_that_would_stall_a_backtracking_engine_just_fails_to_match():
    assert not Globs(["**a" * 300 + "/b", "{a,a}" * 200 + "b"]).matches("a" * 1024)


SEGMENTS = st.text("ab.", min_size=1, max_size=4)
KEYS = st.lists(SEGMENTS, min_size=1, max_size=3).map("/".join)
PATTERNS = st.lists(
    st.sampled_from(["a", "b", ".", "/", "*", "**", "?", "[ab]", "{a,b/}", "{a*,}"]),
    min_size=1,
    max_size=5,
).map("".join)


@given(st.lists(st.sampled_from(["a", "b", ".", "*a", "?", "[!a]"]), min_size=1).map("".join), KEYS)
def test_without_a_slash_it_is_the_shells_match_on_the_last_segment(pattern, key):
    assert Globs([pattern]).matches(key) == fnmatchcase(key.rpartition("/")[2], pattern)


@given(PATTERNS, PATTERNS, st.lists(KEYS, min_size=20, max_size=40))
def test_narrowing_never_hides_a_match(first, second, keys):
    ours, theirs = Globs([first]), Globs([second])
    for key in filter(ours.matches, keys):
        assert key.startswith(tuple(ours.prefixes))
        assert ours.may_overlap(theirs) or not theirs.matches(key)
