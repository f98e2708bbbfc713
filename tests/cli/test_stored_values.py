"""Stored values beside undo, conflicts, stores that lack a field, and the notes of a pass."""

import re

import pytest

from tests.support import faults
from tests.support.buckets import SwiftBucket
from tests.support.cli import json_lines, with_manifests
from tests.support.contents import PNG

MOVE = {"set": {"cacheControl": "$(metadata.cc)"}, "remove": ["metadata.cc"]}


def test_a_move_from_a_tag_and_a_custom_key_is_undone(obs, tmp_path):
    obs.bucket.put("k", metadata={"cc": "max-age=5", "x-amz-meta-a": "1"}, tags={"old": "a b"})
    before, journal = obs.snapshot(), ["--journal", tmp_path / "journal"]
    rename = {
        "set": {"metadata": {"new": "$(tags.old)"}},
        "remove": ["tags.old", "metadata.x-amz-meta-a"],
    }
    policy = obs.policy(MOVE, rename)
    assert with_manifests("apply", policy, args=[*journal, "--strict"]).returncode == 0
    stored = obs.bucket.get("k")
    assert (stored.headers["cache-control"], stored.metadata, stored.tags) == (
        "max-age=5",
        {"new": "a b"},
        {},
    )
    assert with_manifests("undo", policy, args=journal).returncode == 0
    assert obs.snapshot() == before


def test_the_source_stays_where_another_policy_has_the_field(obs):
    obs.bucket.put("k", metadata={"cc": "public"})
    higher = obs.policy({"set": {"cacheControl": "private"}}, name="higher", priority=1)
    result = with_manifests("apply", higher, obs.policy(MOVE), args=["-o", "json"])
    assert json_lines(result)[-2]["reason"] == "Conflict"
    assert (obs.bucket.get("k").headers["cache-control"], obs.bucket.get("k").metadata) == (
        "private",
        {"cc": "public"},
    )


def test_a_lower_policy_does_not_remove_what_a_higher_one_has_yet_to_move(obs):
    obs.bucket.put("k", metadata={"cc": "private"})
    higher = obs.policy(MOVE, name="higher", priority=1)
    lower = obs.policy({"remove": ["metadata.cc"]})
    assert (
        json_lines(with_manifests("plan", higher, lower, args=["-o", "json"]))[-2]["reason"]
        == "Conflict"
    )


def test_the_source_comes_back_where_the_store_drops_the_new_key(swift):
    bucket = SwiftBucket(swift)
    bucket.put("k", metadata={"old": "1"})
    rule = {"set": {"metadata": {"a_b": "$(metadata.old)"}}, "remove": ["metadata.old"]}
    assert with_manifests("apply", bucket.policy(rule), env=bucket.env).returncode == 2
    assert bucket.get("k")[2] == {"old": "1"}


def test_a_withheld_value_is_a_skip_with_its_reason(obs):
    obs.bucket.put("k", metadata={"cc": "x" * 3000})
    result = with_manifests("apply", obs.policy(MOVE), args=["-o", "json"])
    assert (json_lines(result)[0]["reason"], obs.emulator.writes) == ("InvalidValue", [])
    assert "longer than 2,048" in with_manifests("inspect", obs.policy(MOVE), args=["k"]).stdout


def test_notes_do_not_fail_strict(obs):
    obs.bucket.put("sw.js", headers={"content-disposition": 'inline; filename="Company logo.svg"'})
    special = {"match": {"regex": r"^sw\.js$"}, "set": {"cacheControl": "no-cache"}}
    general = {"match": {"regex": r"\.js$"}, "set": {"cacheControl": "max-age=60"}}
    rules = (special, general, {"set": {"contentDisposition": "attachment"}})
    result = with_manifests("apply", obs.policy(*rules), args=["--strict"])
    assert result.returncode == 0
    assert re.search(
        r"note: test: rules\[0\]: it matched objects, and decided no field", result.stderr
    )
    assert re.search(r"note: .*Company logo.svg.*\$\(filename\)", result.stderr)


def test_versions_of_one_key_are_told_apart(obs):
    obs.bucket.versioned = True
    versions = [obs.bucket.put("k").version_id for _ in range(2)]
    named = {"objects": [{"key": "k", "versionId": each} for each in versions]}
    shown = with_manifests("plan", obs.policy(selector=named)).stdout
    assert all(f"k (version {each})" in shown for each in versions)


def test_a_rename_beside_a_constant_is_foretold_shown_and_skipped(obs):
    obs.bucket.put("k", metadata={"cc": "private"})
    policy = obs.policy({"set": {"cacheControl": "max-age=300"}}, MOVE)
    advice = 'add where: {cacheControl: ""} to the match of rules[0]'
    assert advice in with_manifests("validate", policy).stderr
    assert advice in with_manifests("inspect", policy, args=["k"]).stdout
    for command in ("plan", "apply", "apply"):
        line = json_lines(with_manifests(command, policy, args=["-o", "json"]))[0]
        assert (line["reason"], line["withheld"]) == ("WouldLoseValue", ["metadata.cc"])
    assert obs.snapshot()["k"][1:3] == ({"cache-control": "private"}, {"cc": "private"})
    assert len(obs.emulator.writes) == 1


@pytest.mark.parametrize("status", [503, 403])
def test_a_move_from_a_tag_survives_a_failure_after_its_first_call(obs, status):
    obs.bucket.put("k", tags={"owner": "web"})
    rename = {"set": {"metadata": {"owner": "$(tags.owner)"}}, "remove": ["tags.owner"]}
    default = {"match": {"where": {"cacheControl": ""}}, "set": {"cacheControl": "a"}}
    obs.emulator.intercept = faults.when(
        lambda request: len(obs.emulator.writes) > 1, faults.status(status)
    )
    assert with_manifests("apply", obs.policy(rename, default)).returncode
    assert obs.bucket.get("k").metadata == {"owner": "web"}
    obs.emulator.intercept = None
    assert with_manifests("apply", obs.policy(rename, default)).returncode == 0
    assert obs.snapshot()["k"][1:4] == ({"cache-control": "a"}, {"owner": "web"}, {})


def test_a_lower_policy_leaves_the_type_that_a_higher_one_has_read(obs):
    obs.bucket.put("picture", PNG)
    higher = obs.policy({"set": {"contentType": "auto"}}, name="higher", readContent=True)
    lower = obs.policy({"set": {"contentType": "application/octet-stream"}})
    for _ in range(2):
        result = with_manifests("apply", higher, lower, args=["-o", "json"])
        assert json_lines(result)[-2]["reason"] == "Conflict"
    assert (obs.bucket.get("picture").headers, len(obs.emulator.writes)) == (
        {"content-type": "image/png"},
        1,
    )


def test_a_lower_policy_removes_what_a_higher_one_has_copied_to_a_tag(obs):
    obs.bucket.put("k", metadata={"owner": "web"})
    higher = obs.policy({"set": {"tags": {"owner": "$(metadata.owner)"}}}, name="higher")
    assert with_manifests("apply", higher, obs.policy({"remove": ["metadata"]})).returncode == 0
    assert obs.snapshot()["k"][2:4] == ({}, {"owner": "web"})
