"""Stored values beside undo, conflicts, stores that lack a field, and the notes of a pass."""

import re

from tests.support.buckets import SwiftBucket
from tests.support.cli import json_lines, with_manifests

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
