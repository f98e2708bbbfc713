"""Decisions that once lost a value or never ended, each with its right result."""

import pytest

from objmeta.policy.decision import decide
from objmeta.policy.fields import with_changes
from tests.decision.cases import OCTET_STREAM, Rule, move
from tests.support.policy_table import S3
from tests.support.rules import NOW, rulebook

OWNER = {"metadata.owner": "R&D (Berlin)"}  # S3 takes no such tag.


def decision_of(fields, *policies, key="k", **options):
    """For the last policy. Each is a list of rules, or a mapping with them and more of a spec."""
    specs = [each if isinstance(each, dict) else {"rules": each} for each in policies]
    books = [
        rulebook(*(rule.as_yaml() for rule in spec["rules"]), bucket=S3, **spec.get("more", {}))
        for spec in specs
    ]
    *higher, ours = (book.intent(key, 1) for book in books)
    return decide(fields, ours, higher, NOW, **options)


def result_of(fields, *policies, **options):
    """The fields after the last policy's edit, and the reason of its skip."""
    decision = decision_of(fields, *policies, **options)
    skip = decision.reason_and_message(str)
    return with_changes(fields, [c for call in decision.calls for c in call]), skip and skip[0]


def message_of(fields, *policies):
    return decision_of(fields, *policies).reason_and_message("policy {}".format)[1]


def calls_of(fields, *policies):
    return [[change.field for change in call] for call in decision_of(fields, *policies).calls]


def replacing(*rules):
    return {"rules": rules, "more": {"directive": "REPLACE"}}


def test_a_rename_beside_a_constant_keeps_its_source_and_names_the_rule_in_the_way():
    rules = [Rule({"cacheControl": "max-age=300"}), move("metadata.cc", "cacheControl")]
    fields = {"metadata.cc": "private"}
    assert result_of(fields, rules) == (fields | {"cacheControl": "private"}, "WouldLoseValue")
    assert message_of(fields, rules) == (
        "metadata.cc is kept: rules[1] copies it to cacheControl, but rules[0] would then "
        'overwrite that; to make it a default, add where: {cacheControl: ""} to the match of '
        "rules[0]"
    )


def test_a_rename_beside_a_default_is_made():
    default = Rule({"cacheControl": "max-age=300"}, where={"cacheControl": ""})
    rename = move("metadata.cc", "cacheControl")
    for rules in ([default, rename], [rename, default]):
        assert result_of({"metadata.cc": "private"}, rules) == ({"cacheControl": "private"}, None)
        assert result_of({}, rules) == ({"cacheControl": "max-age=300"}, None)


@pytest.mark.parametrize(
    ("policy", "reason"),
    [
        ([move("metadata.owner", "tags.owner")], "InvalidValue"),
        (replacing(Rule({"tags.owner": "$(metadata.owner)"})), "InvalidValue"),
        (
            [Rule({"tags.owner": "$(metadata.owner)"}), Rule(removes=("metadata",))],
            "WouldLoseValue",
        ),
        (
            [Rule(removes=("metadata.owner",)), Rule({"tags.a": "a $(metadata.owner)"})],
            "WouldLoseValue",
        ),
        ([Rule({"tags.a": "$(metadata.owner) $(tags.b)"}, ("metadata.owner",))], "WouldLoseValue"),
    ],
)
def test_a_source_whose_value_is_not_copied_stays_whatever_removes_it(policy, reason):
    assert result_of(OWNER, policy) == (OWNER, reason)


def test_a_marker_waits_if_it_would_let_a_later_pass_remove_an_uncopied_source():
    once = Rule({"tags.owner": "$(metadata.owner)", "tags.done": "1"}, where={"tags.done": ""})
    rules = [once, Rule({"contentLanguage": "de"}, ("metadata.owner",))]
    assert result_of(OWNER, rules) == (OWNER | {"contentLanguage": "de"}, "WouldLoseValue")


def test_a_rule_that_tests_a_value_may_replace_or_drop_it_before_a_move():
    rename = move("metadata.env", "tags.env")
    shorten = Rule({"metadata.env": "prod"}, where={"metadata.env": "production"})
    drop = Rule(removes=("metadata.env",), where={"metadata.env": "none"})
    rules = [shorten, drop, rename]
    assert result_of({"metadata.env": "production"}, rules) == ({"tags.env": "prod"}, None)
    assert result_of({"metadata.env": "none"}, rules) == ({}, None)


def test_overwriting_a_source_is_no_loss():
    rules = [Rule({"tags.owner": "$(metadata.owner)"}), Rule({"metadata.owner": "web"})]
    assert result_of(OWNER, rules) == ({"metadata.owner": "web", "tags.owner": "web"}, None)


@pytest.mark.parametrize(
    "lower", [replacing(Rule({"tags.a": "1"})), [Rule({"metadata.build": "0", "tags.a": "1"})]]
)
def test_a_move_owns_its_target_against_lower_policies(lower):
    higher, moved = [move("metadata.old-build", "metadata.build")], {"metadata.build": "17"}
    assert result_of(moved, higher, lower) == (moved | {"tags.a": "1"}, "Conflict")
    assert message_of(moved, higher, lower) == "metadata.build is the target of a move by policy 0"


def test_a_lower_policy_may_remove_what_a_higher_one_has_copied():
    higher, lower = [Rule({"tags.owner": "$(metadata.owner)"})], [Rule(removes=("metadata.owner",))]
    uncopied = {"metadata.owner": "web"}
    assert result_of(uncopied, higher, lower) == (uncopied, "Conflict")
    assert result_of(uncopied | {"tags.owner": "web"}, higher, lower) == (
        {"tags.owner": "web"},
        None,
    )
    assert result_of(OWNER, higher, lower) == (OWNER, "WouldLoseValue")


def test_a_marker_waits_for_the_field_that_is_withheld():
    once = Rule({"cacheControl": "b", "tags.done": "1"}, where={"tags.done": ""})
    loser = [once, Rule({"contentLanguage": "de"})]
    won = {"cacheControl": "a"}
    assert result_of(won, [Rule(won)], loser) == (won | {"contentLanguage": "de"}, "Conflict")
    assert result_of(won, loser, refused={"cacheControl"})[0] == won | {"contentLanguage": "de"}


@pytest.mark.parametrize(
    ("protecting", "using", "fields", "expected"),
    [
        (
            Rule({"contentType": OCTET_STREAM}),
            Rule({"contentType": "$(metadata.x)"}),
            {"contentType": "text/html", "metadata.x": "x"},
            {"contentType": OCTET_STREAM},
        ),
        (
            Rule(removes=("websiteRedirectLocation",)),
            move("metadata.x", "websiteRedirectLocation"),
            {"websiteRedirectLocation": "https://a.test/", "metadata.x": "https://a.test/"},
            {},
        ),
        (
            Rule({"contentDisposition": "attachment"}),
            Rule({"contentDisposition": 'attachment; filename="$(metadata.x)"'}),
            {"contentDisposition": "inline", "metadata.x": "x" * 3000},
            {"contentDisposition": "attachment"},
        ),
    ],
)
def test_an_invalid_value_falls_back_on_the_earlier_rules(protecting, using, fields, expected):
    source = {"metadata.x": fields["metadata.x"]}
    assert result_of(fields, [protecting, using]) == (expected | source, "InvalidValue")


def test_the_target_is_written_before_its_source_is_removed():
    default = Rule({"cacheControl": "a"}, where={"cacheControl": ""})
    rules = [move("tags.owner", "metadata.owner"), default]
    assert calls_of({"tags.owner": "web"}, rules) == [
        ["cacheControl", "metadata.owner"],
        ["tags.owner"],
    ]


def test_moves_in_both_directions_take_three_calls():
    rules = [move("tags.a", "metadata.a"), move("metadata.b", "tags.b")]
    assert calls_of({"tags.a": "1", "metadata.b": "2"}, rules) == [
        ["tags.b"],
        ["metadata.a", "metadata.b"],
        ["tags.a"],
    ]


def test_fields_are_left_alone_where_each_order_could_lose_a_value():
    swap = {"tags.a": "$(metadata.a)", "metadata.a": "$(tags.a)", "metadata.done": "1"}
    tidy = Rule(removes=("tags.a", "metadata.a"), where={"metadata.done": ""})
    copies = {"metadata.t": "$(tags.a)", "metadata.m": "$(metadata.a)"}
    back = {"tags.a": "$(metadata.m)", "metadata.a": "$(metadata.t)", "metadata.done": "1"}
    rules = [
        Rule(copies, where={"metadata.done": ""}),
        tidy,
        Rule(back, ("metadata.t", "metadata.m"), where={"metadata.done": ""}),
    ]
    fields = {"tags.a": "1", "metadata.a": "2"}
    language = {"contentLanguage": "de"}
    assert result_of(fields, [*rules, Rule(language)]) == (fields | language, "WouldLoseValue")
    # The same result by overwriting is asked for in so many words, and is made.
    swapped = {"tags.a": "2", "metadata.a": "1", "metadata.done": "1"}
    assert result_of(fields, [Rule(swap, where={"metadata.done": ""})]) == (swapped, None)


def writes_until_rest(fields, *policies):
    """Lets each policy answer the others, the lowest first."""
    for count in range(50):
        results = [result_of(fields, *policies[: n + 1]) for n in range(len(policies))]
        if not (changed := [after for after, _ in results if after != fields]):
            return fields, count, [reason for _, reason in results]
        fields = changed[-1]
    raise AssertionError(f"the writes do not end: {fields}")


def test_a_move_that_a_higher_policy_undoes_is_one_conflict():
    higher = [Rule({"metadata.owner": "platform", "tags.team": "$(metadata.team)"})]
    lower = [move("metadata.team", "metadata.owner"), Rule({"tags.team": "shared"})]
    assert writes_until_rest({"metadata.team": "web"}, higher, lower) == (
        {"metadata.team": "web", "metadata.owner": "platform", "tags.team": "web"},
        1,
        [None, "Conflict"],
    )


@pytest.mark.parametrize("count", [10, 20])
def test_two_policies_that_feed_each_other_hold_up_no_others(count):
    policies = [[Rule({f"metadata.p{n}": "1"})] for n in range(count)]
    policies[2] = [Rule({"metadata.a": "$(metadata.b)x"})]
    policies[-2] = [Rule({"metadata.b": "$(metadata.a)y", "metadata.own": "1"})]
    fields, writes, reasons = writes_until_rest({"metadata.b": "0"}, *policies)
    assert (fields["metadata.a"], fields["metadata.b"], len(fields)) == ("0x", "0", count + 1)
    assert (writes, reasons) == (count, [None] * (count - 2) + ["Conflict", None])


def test_a_policy_among_too_many_to_foresee_keeps_to_its_own_fields():
    rivals = [[Rule({"cacheControl": f"v{n}", f"metadata.p{n}": "1"})] for n in range(40)]
    assert result_of({}, *rivals) == ({"metadata.p39": "1"}, "Conflict")
    assert "cannot foresee" in message_of({}, *rivals)


def test_a_policy_does_not_run_ahead_of_one_that_is_slow():
    """Else the lowest and the highest would go round until the middle one came to the object."""
    highest = [Rule({"metadata.e": "x"}, unless={"tags.c": "z"})]
    middle = replacing(Rule({"tags.c": "z"}, unless={"metadata.e": "x"}))
    fields = {"metadata.e": "x"}
    assert result_of(fields, highest, middle, [Rule(removes=("metadata.e",))])[0] == fields


def test_a_policy_does_not_get_its_way_by_making_a_higher_one_unstable():
    higher = [Rule({"contentLanguage": "de", "metadata.b": "$(tags.d)$(metadata.b)"})]
    lower = [Rule({"tags.d": "x"}, ("contentLanguage",))]
    fields = {"contentLanguage": "de", "metadata.b": "z"}
    assert result_of(fields, higher, lower) == (fields, "Conflict")


def test_no_call_leaves_a_state_in_which_a_higher_policy_overwrites_what_it_has_moved():
    higher = [Rule({"metadata.b": "$(tags.c)"}, ("tags.c",), unless={"metadata.off": "1"})]
    lower = [Rule({"tags.c": "x", "metadata.off": "1"})]
    assert calls_of({"metadata.b": "moved"}, higher, lower) == [["metadata.off"], ["tags.c"]]


def test_the_type_that_a_store_shows_for_none_is_nobodys_moved_value():
    higher, lower = [move("metadata.type", "contentType")], [Rule({"contentType": "auto"})]
    blank = {"contentType": "binary/octet-stream"}
    assert result_of(blank, higher, lower, key="a.png") == ({"contentType": "image/png"}, None)


def test_a_field_that_a_higher_policy_waits_to_remove_is_not_set_by_a_lower_one():
    highest, middle = [Rule({"metadata.b": "x"})], [move("metadata.a", "metadata.b")]
    fields = {"metadata.b": "x"}
    assert result_of(fields, highest, middle, [Rule({"metadata.a": "1"})]) == (fields, "Conflict")
