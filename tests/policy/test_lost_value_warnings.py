"""`validate` foretells the moves that will be skipped, and says what to write instead."""

import pytest

from tests.support.rules import warnings

RENAME = {"set": {"cacheControl": "$(metadata.cc)"}, "remove": ["metadata.cc"]}
COPY, REMOVE = {"set": RENAME["set"]}, {"remove": ["metadata.cc"]}
CONSTANT = {"set": {"cacheControl": "max-age=300"}}
WHERE = 'add where: {cacheControl: ""} to the match of rules[0]'


def only(rule, **match):
    return {"match": match} | rule


def foretold(*rules, **spec):
    return [each for each in warnings(*rules, **spec) if "WouldLoseValue" in each]


@pytest.mark.parametrize(
    ("rules", "spec", "advice"),
    [
        ([CONSTANT, RENAME], {}, WHERE),
        ([CONSTANT, COPY], {"directive": "REPLACE"}, WHERE),
        ([CONSTANT, COPY, REMOVE], {}, WHERE),
        ([only(CONSTANT, include=["*.css"]), only(RENAME, regex="^(?P<a>.)")], {}, WHERE),
        ([only(CONSTANT, where={"contentLanguage": "de"}), RENAME], {}, WHERE),
        ([{"remove": ["cacheControl"]}, RENAME], {}, "take it out of that rule"),
        ([REMOVE, COPY], {}, "swap the two"),
    ],
)
def test_a_move_that_cannot_be_made_is_warned_of(rules, spec, advice):
    (warning,) = foretold(*rules, **spec)
    assert warning.startswith(
        "rules[1]: objects will be skipped as WouldLoseValue, and metadata.cc"
    )
    assert warning.endswith(advice)


@pytest.mark.parametrize(
    "rules",
    [
        [RENAME],
        [CONSTANT, COPY],
        [only(CONSTANT, where={"cacheControl": ""}), RENAME],
        [only(CONSTANT, include=["*.css"]), only(RENAME, include=["*.js"])],
        [only(CONSTANT, maxSize=5), only(RENAME, minSize=6)],
        [{"set": {"contentType": "$(metadata.a)"}, "remove": ["metadata.a"]}],
        [{"set": {"tags": {"a": "$(metadata.a)-$(row.b)"}}, "remove": ["metadata"]}],
    ],
)
def test_one_that_can_is_not(rules):
    assert foretold(*rules) == []
