import json

import pytest

from tests.support import faults
from tests.support.buckets import SwiftBucket
from tests.support.cli import ROOT, json_lines, with_manifests
from tests.support.manifests import counts
from tests.support.releases import RELEASES

RULE = {"set": {"cacheControl": "new", "metadata": {"added": "1"}}, "remove": ["metadata.old"]}


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "journal.jsonl"


def run(command, policy, *args, **options):
    return with_manifests(command, policy, args=["-o", "json", *args], **options)


def reasons(result):
    return {line["key"]: (line["outcome"], line["reason"]) for line in json_lines(result)[:-1]}


def test_undo_restores_only_what_still_holds_what_we_wrote(obs, journal):
    for key in ("plain", "edited", "uploaded", "deleted", "annotated"):
        obs.bucket.put(key, b"1", {"cache-control": "old"}, {"old": "a%20b"})
    first = obs.snapshot()
    assert run("apply", obs.policy(RULE), "--journal", journal).returncode == 0
    obs.bucket.get("edited").headers["cache-control"] = "theirs"
    obs.bucket.put("uploaded", b"2", {"cache-control": "new"}, {"added": "1"})
    obs.bucket.delete("deleted")
    obs.bucket.get("annotated").metadata["later"] = "kept"
    before_undo = obs.snapshot()

    preview = run("undo", obs.policy(RULE), "--journal", journal, "--dry-run")
    assert (json_lines(preview)[-1]["objects"], obs.snapshot()) == (
        counts(drifted=2, skipped=3),
        before_undo,
    )
    assert "suspend it first" in preview.stderr

    undone = run("undo", obs.policy(RULE, suspend=True), "--journal", journal)
    assert (undone.returncode, undone.stderr) == (1, "")
    assert reasons(undone) == {
        "plain": ("corrected", None),
        "annotated": ("corrected", None),
        "edited": ("skipped", "ChangedSince"),
        "uploaded": ("skipped", "ContentChanged"),
        "deleted": ("skipped", "Deleted"),
    }
    first["annotated"][2]["later"] = "kept"
    assert obs.snapshot() == before_undo | {key: first[key] for key in ("plain", "annotated")}


def test_each_record_is_durable_before_its_write_and_records_share_flushes(obs):
    obs.fill(200)
    store = obs.emulator.create_bucket("journals")
    unjournalled = []

    async def check(request, proceed):
        if "metadata" in request.query:
            stored = b"".join(store.get(key).body for key in store.index[:])
            unjournalled.extend([request["key"]] * (request["key"].encode() not in stored))
        return await proceed()

    obs.emulator.intercept = check
    applied = run("apply", obs.policy(journal={"prefix": "j", "bucket": "journals"}))
    assert (json_lines(applied)[-1]["objects"], unjournalled) == (counts(corrected=200), [])
    assert len(store.index) <= 50


def test_a_slow_journal_makes_for_a_fresh_read(obs):
    stored = obs.bucket.put("k", metadata={"a": "1"})

    async def throttle_while_another_edits(request, proceed):
        stored.metadata["a"] = "2"
        return await faults.status(503, retry_after="2")(request, proceed)

    obs.emulator.intercept = faults.when(
        lambda r: r.method == "PUT", throttle_while_another_edits, times=1
    )
    assert run("apply", obs.policy(journal={"prefix": "j"})).returncode == 0
    assert obs.bucket.get("k").metadata == {"a": "2"}


def test_if_the_journal_cannot_be_written_nothing_is_changed(obs, tmp_path):
    obs.fill(100)
    obs.deny("obs:object:PutObject")
    for result in (
        run("apply", obs.policy(), "--journal", tmp_path / "missing" / "journal"),
        run("apply", obs.policy(journal={"prefix": "j"})),
    ):
        assert result.returncode == 2
        assert "the journal cannot be written" in result.stderr
    assert obs.cache_controls() == {None}


def test_a_file_that_is_no_journal_is_not_appended_to(obs, journal):
    obs.bucket.put("k")
    journal.write_text("apiVersion: v1\n")
    assert "holds something else" in run("apply", obs.policy(), "--journal", journal).stderr
    assert (journal.read_text(), obs.emulator.writes) == ("apiVersion: v1\n", [])


def test_passes_in_the_bucket_are_listed_and_undone_one_by_one(obs):
    obs.bucket.put("k")
    policies = [
        obs.policy({"set": {"cacheControl": v}}, journal={"prefix": "j/"}, namespace="web")
        for v in "ab"
    ]
    for policy in policies:
        run("apply", policy)
    without_namespace = obs.policy(journal={"prefix": "j"})
    listed = run("undo", without_namespace, "--list")
    first, second = (line["pass"] for line in json_lines(listed))

    assert reasons(run("undo", without_namespace, "--journal", first)) == {
        "k": ("skipped", "ChangedSince")
    }
    assert run("undo", without_namespace, "--journal", second).returncode == 0
    assert obs.bucket.get("k").headers == {"cache-control": "a"}


def test_a_torn_line_is_harmless_even_after_another_run_appends(obs, journal):
    obs.bucket.put("a")
    run("apply", obs.policy(), "--journal", journal)
    journal.write_bytes(journal.read_bytes() + journal.read_bytes()[:70])
    assert len(json_lines(run("undo", obs.policy(), "--journal", journal, "--list"))) == 1
    obs.bucket.put("b")
    run("apply", obs.policy(), "--journal", journal)
    _, second = json_lines(run("undo", obs.policy(), "--journal", journal, "--list"))

    assert list(
        reasons(run("undo", obs.policy(), "--journal", journal, "--pass", second["pass"]))
    ) == ["b"]
    again = run("undo", obs.policy(), "--journal", journal)
    assert (json_lines(again)[-1]["objects"], obs.cache_controls()) == (
        counts(inSync=1, corrected=1),
        {None},
    )


def documented_record():
    page = (ROOT / "docs" / "journal.md").read_text()
    return json.loads(next(line for line in page.splitlines() if line.startswith('{"version":1')))


def test_the_documented_format_is_read(obs, journal):
    record = documented_record()
    bucket = obs.emulator.create_bucket(record["bucket"])
    bucket.put(record["key"], headers={"cache-control": "max-age=300"}, etag=record["etag"])
    journal.write_text(json.dumps(record))
    policy = obs.policy(name="website", bucket={"name": bucket.name})
    assert run("undo", policy, "--journal", journal, "--any-endpoint").returncode == 0
    assert bucket.get(record["key"]).headers == {"cache-control": "no-cache"}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"version": 2}, "journal.jsonl:1: a journal format that this release does not know"),
        ({"key": ""}, "journal.jsonl:1: not a journal record"),
        (
            {"changes": [{"field": "expires", "from": "a\r\nb: c", "to": None}]},
            "not a journal record",
        ),
        (
            {"changes": [{"field": "storageClass", "from": None, "to": "WARM"}]},
            "not a journal record",
        ),
        ({"bucket": "staging"}, "the journal is of the bucket staging"),
        ({"policy": "stranger"}, "changes by stranger"),
    ],
)
def test_a_journal_that_does_not_fit_is_refused_before_any_request(obs, journal, edit, message):
    journal.write_text(
        json.dumps(documented_record() | {"policy": "test", "bucket": "bucket"} | edit)
    )
    result = run("undo", obs.policy(), "--journal", journal)
    assert (result.returncode, len(obs.emulator.requests)) == (2, 0)
    assert message in result.stderr


def test_a_journal_of_a_mirror_is_refused_unless_told_otherwise(obs, journal):
    obs.bucket.put("k")
    run("apply", obs.policy(), "--journal", journal)
    alias = obs.policy(bucket={"endpoint": obs.endpoint.replace("127.0.0.1", "localhost")})
    refused = run("undo", alias, "--journal", journal)
    assert (refused.returncode, obs.cache_controls()) == (2, {"max-age=60"})
    assert "--any-endpoint" in refused.stderr
    assert run("undo", alias, "--journal", journal, "--any-endpoint").returncode == 0


def test_a_value_with_a_control_character_is_put_back(swift, journal):
    bucket = SwiftBucket(swift)
    bucket.put("k", metadata={"old": "a\x1bb"})
    for command in ("apply", "undo"):
        assert (
            run(command, bucket.policy(RULE), "--journal", journal, env=bucket.env).returncode == 0
        )
    assert bucket.get("k")[2] == {"old": "a\x1bb"}


@pytest.mark.parametrize("release", RELEASES.values())
def test_a_journal_that_a_release_wrote_still_undoes(obs, release):
    was = obs.bucket.put("a é", b"1", {"cache-control": "old"}, {"old": "1"}, {"kept": "1"})
    before = obs.snapshot()
    was.headers, was.metadata = {"cache-control": "new"}, {"added": "1"}
    was.tags["added"] = "1"
    released = ROOT / "tests" / "data" / f"journal-{release}.jsonl"
    assert run("undo", obs.policy(), "--journal", released, "--any-endpoint").returncode == 0
    assert obs.snapshot() == before


def test_the_same_bytes_uploaded_again_and_corrected_again_are_undone(obs, journal):
    for header in ("first", "second"):
        obs.bucket.put("k", b"1", {"cache-control": header})
        assert run("apply", obs.policy(RULE), "--journal", journal).returncode == 0
    lines = [json.loads(line) for line in journal.read_text().splitlines()]
    one_pass = [line | {"pass": lines[0]["pass"]} if "pass" in line else line for line in lines]
    journal.write_text("".join(f"{json.dumps(line)}\n" for line in one_pass))
    assert reasons(run("undo", obs.policy(RULE), "--journal", journal)) == {
        "k": ("corrected", None)
    }
    assert obs.bucket.get("k").headers == {"cache-control": "second"}


def test_a_history_too_long_for_the_cache_is_undone_in_the_order_of_its_passes(obs, journal):
    stored, passes = obs.bucket.put("k", headers={"cache-control": "20000"}), range(20_000)
    record = documented_record() | {"policy": "test", "bucket": "bucket", "key": "k"}
    record |= {"etag": stored.etag, "carried": {"tags.a": "1"}}
    with journal.open("w") as file:
        for n in reversed(passes):
            change = {"field": "cacheControl", "from": str(n), "to": str(n + 1)}
            print(json.dumps(record | {"pass": f"{n:05}", "changes": [change]}), file=file)
    assert run("undo", obs.policy(), "--journal", journal, "--any-endpoint").returncode == 0
    assert (obs.cache_controls(), obs.bucket.get("k").tags) == ({"0"}, {"a": "1"})
