"""Conditions, counts and warnings, as a user of the command meets them."""

from tests.support.cli import json_lines, with_manifests
from tests.support.manifests import CACHED, counts

DEFAULT = {"match": {"where": {"cacheControl": ""}}, "set": {"cacheControl": "max-age=60"}}
SLIP = {"set": {"cacheControl": "max-age:60"}}


def run(command, *policies, args=()):
    return with_manifests(command, *policies, args=["-o", "json", *args])


def test_an_object_is_written_once_and_undone_whatever_the_rounds(obs, tmp_path):
    obs.bucket.put("k", tags={"kind": "page"})
    obs.bucket.put("own", headers={"cache-control": "private"})
    before, journal = obs.snapshot(), ["--journal", tmp_path / "journal"]
    policy = obs.policy(
        {"match": {"where": {"contentLanguage": "de"}}, "set": {"metadata": {"second": "1"}}},
        {"match": {"where": {"tags.kind": "page"}}, "set": {"contentLanguage": "de"}},
        DEFAULT,
    )
    summary = json_lines(run("apply", policy, args=journal))[-1]
    assert (summary["objects"], summary["rules"]) == (counts(corrected=1, inSync=1), [2, 2, 2])
    assert (len(obs.emulator.writes), obs.bucket.get("k").metadata) == (1, {"second": "1"})
    assert json_lines(run("apply", policy))[-1]["objects"] == counts(inSync=2)
    assert (run("undo", policy, args=journal).returncode, obs.snapshot()) == (0, before)


def test_rules_that_go_round_skip_the_object(obs):
    obs.bucket.put("k")
    policy = obs.policy(
        {"match": {"where": {"contentLanguage": "de"}}, "remove": ["cacheControl"]},
        {"match": {"where": {"contentLanguage": ""}}, "set": {"cacheControl": "public"}},
        {"match": {"where": {"cacheControl": "public"}}, "set": {"contentLanguage": "de"}},
        {"match": {"where": {"cacheControl": ""}}, "remove": ["contentLanguage"]},
    )
    result = run("apply", policy)
    assert (result.returncode, json_lines(result)[0]["reason"]) == (1, "Unstable")
    assert not obs.emulator.writes
    assert "round and round" in with_manifests("inspect", policy, args=["k"]).stdout


def test_inspect_says_why_each_rule_does_or_does_not_apply(obs):
    obs.bucket.put("a.css", b"123", {"cache-control": "private"})
    matches = [
        {"include": ["*.css"]},
        {"include": ["*.js"]},
        {"exclude": ["a.*"]},
        {"regex": "^b"},
        {"minSize": 4},
        {"where": {"expires": "?*"}},
        {"unless": {"cacheControl": "*priv*"}},
        {"where": {"metadata.m0": "1"}},
    ]
    rules = [{"match": m, "set": {"metadata": {f"m{n}": "1"}}} for n, m in enumerate(matches)]
    (report,) = json_lines(run("inspect", obs.policy(*rules), args=["a.css"]))
    assert [(rule["applies"], rule["why"]) for rule in report["rules"]] == [
        (True, "the key and size match"),
        (False, "no glob of include matches the key"),
        (False, "a glob of exclude matches the key"),
        (False, "regex is not found in the key"),
        (False, "its size, 3, is under minSize"),
        (False, 'where: expires is absent here, which does not match "?*"'),
        (False, 'unless: cacheControl is "private" here, which matches "*priv*"'),
        (True, "the key, size and fields match"),
    ]
    deciders = {field["field"]: field["decidedBy"] for field in report["fields"]}
    assert {name: by for name, by in deciders.items() if by} == {
        "metadata.m0": "rules[0]",
        "metadata.m7": "rules[7]",
    }


def test_a_complete_pass_warns_of_what_matched_nothing(obs):
    for key in ("a.css", "b.css", "docs/index.html"):
        obs.bucket.put(key)
    policy = obs.policy(
        CACHED | {"match": {"include": ["*.css", "*.csss"]}},
        CACHED | {"match": {"include": ["css/**", "js/**"]}},
        {"match": {"include": ["docs/**"]}, "set": {"cacheControl": "max-age=31536000"}},
        selector={"include": ["*.css", "*.html", "*.gif"]},
    )
    result = run("plan", policy)
    summary = json_lines(result)[-1]
    assert (result.returncode, summary["rules"]) == (1, [2, 0, 1])
    assert [warning.partition(":")[0] for warning in summary["warnings"]] == [
        "rules[0].match.include[1]",
        "rules[1]",
        "rules[2].set.cacheControl",
        "selector.include[2]",
    ]
    assert result.stderr.splitlines() == [f"warning: test: {w}" for w in summary["warnings"]]
    assert run("plan", policy, args=["--strict"]).returncode == 2
    shard = json_lines(run("plan", policy, args=["--shard", "0/2"]))[-1]
    assert len(shard["warnings"]) == 1


def test_strict_makes_a_warning_exit_status_2_and_apply_writes_nothing(obs):
    obs.bucket.put("k")
    for command, lax in (("validate", 0), ("plan", 1), ("apply", 0)):
        assert with_manifests(command, obs.policy(SLIP), args=["--strict"]).returncode == 2
        assert not obs.emulator.writes
        assert with_manifests(command, obs.policy(SLIP)).returncode == lax
    assert with_manifests("apply", obs.policy(), args=["--strict"]).returncode == 0
