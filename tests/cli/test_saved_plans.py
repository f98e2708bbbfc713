import asyncio
import json
import signal
import subprocess
import time
from dataclasses import replace

import pytest
from click.testing import CliRunner
from hypothesis import example, given
from hypothesis import strategies as st

from objmeta.cli.main import cli
from tests.support import faults
from tests.support.buckets import SwiftBucket
from tests.support.cli import OBJMETA, ROOT, as_yaml, json_lines, with_manifests
from tests.support.manifests import CACHED, counts
from tests.support.s3_standin import ENV, StandIn, Stored

PRIVATE = {"cache-control": "private, no-store"}
CORRECTED, CHANGED = ("corrected", None), ("skipped", "ChangedSince")
NOT_PLANNED = ("skipped", "NotPlanned")
SAMPLE = ROOT / "tests" / "data" / "plan-5a9df71.jsonl"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "plan.jsonl"


@pytest.fixture
def plan(obs, file):
    def plan(*policies, args=(), **options):
        policies = policies or [obs.policy()]
        return with_manifests("plan", *policies, args=["--out", file, *args], **options)

    return plan


@pytest.fixture
def apply(obs, file):
    def apply(*policies, args=(), **options):
        obs.emulator.requests.clear()
        args = ["--plan", file, "-o", "json", *args]
        return with_manifests("apply", *(policies or [obs.policy()]), args=args, **options)

    return apply


def outcomes(result):
    lines = (line for line in json_lines(result) if line["type"] == "object")
    return {line["key"]: (line["outcome"], line["reason"]) for line in lines}


def totals(result):
    return [line["objects"] for line in json_lines(result) if line["type"] == "summary"]


def replace_in(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def assert_refused(obs, result, message):
    assert (result.returncode, len(obs.emulator.requests)) == (2, 0)
    assert message in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("body", [b"a", b"b"], ids=["same bytes", "other bytes"])
def test_an_object_uploaded_again_as_private_is_skipped(obs, plan, apply, body):
    obs.bucket.put("a.css", b"a")
    assert "+ cacheControl: max-age=60" in plan().stdout
    obs.bucket.put("a.css", body, PRIVATE)

    result = apply()

    assert (result.returncode, outcomes(result)) == (1, {"a.css": CHANGED})
    assert (obs.bucket.get("a.css").headers, obs.emulator.writes) == (PRIVATE, [])


def test_the_planned_changes_are_made_and_no_others_without_a_listing(obs, file, plan, apply):
    for key in ("plain é", "uploaded", "deleted", "annotated", "done"):
        obs.bucket.put(key, b"1", metadata={"old": "1"})
    obs.bucket.put("was fine", headers={"cache-control": "max-age=60"})
    assert (plan().returncode, obs.emulator.writes) == (1, [])
    assert not any(secret in file.read_text() for secret in obs.env.values())
    obs.bucket.put("uploaded", b"2")
    obs.bucket.delete("deleted")
    obs.bucket.get("annotated").metadata["later"] = "kept"
    obs.bucket.put("done", b"2", {"cache-control": "max-age=60"})
    obs.bucket.put("was fine")
    obs.bucket.put("new")
    expected = obs.snapshot()
    for key in ("plain é", "annotated"):
        expected[key][1]["cache-control"] = "max-age=60"

    result = apply()

    assert outcomes(result) == {
        "plain é": CORRECTED,
        "annotated": CORRECTED,
        "uploaded": CHANGED,
        "deleted": CHANGED,
    }
    assert (obs.snapshot(), obs.sent("GET")) == (expected, [])
    assert (totals(apply()), obs.sent("PUT")) == ([counts(inSync=3, skipped=2)], [])


def test_a_field_that_the_rules_consulted_must_be_as_it_was(obs, plan, apply):
    policy = obs.policy(CACHED | {"match": {"unless": {"tags.tier": "secret"}}})
    _, still_matching, excluded = keys = obs.fill(3)
    plan(policy)
    obs.bucket.get(still_matching).tags["tier"] = "gold"
    obs.bucket.get(excluded).tags["tier"] = "secret"
    assert outcomes(apply(policy)) == dict(zip(keys, [CORRECTED, CHANGED, CHANGED], strict=True))


def test_drift_that_came_later_is_reported_and_left(obs, plan, apply):
    policy = obs.policy(directive="REPLACE")
    obs.bucket.put("k", metadata={"shown": "1"})
    plan(policy)
    obs.bucket.get("k").metadata["later"] = "1"

    assert outcomes(apply(policy)) == {"k": NOT_PLANNED}
    assert (obs.cache_controls(), obs.bucket.get("k").metadata) == ({"max-age=60"}, {"later": "1"})


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ({"suspend": True}, counts()),
        ({"mode": "Audit"}, counts(drifted=3)),
        ({"limits": {"maxChanges": 2}}, counts(corrected=2, drifted=1)),
    ],
)
def test_the_policys_brakes_hold(obs, plan, apply, spec, expected):
    obs.fill(3)
    plan()
    assert totals(apply(obs.policy(**spec))) == [expected]
    assert len(obs.sent("PUT")) == expected["corrected"]


def test_several_policies_keep_to_their_conflicts(obs, plan, apply):
    obs.bucket.put("k", headers={"cache-control": "max-age=60"})
    both = {"set": {"cacheControl": "no-cache", "contentLanguage": "de"}}
    elder, younger = obs.policy(name="elder"), obs.policy(both, name="younger")
    plan(elder, younger)

    assert outcomes(apply(elder, younger)) == {"k": ("skipped", "Conflict")}
    assert obs.bucket.get("k").headers == {"cache-control": "max-age=60", "content-language": "de"}
    assert outcomes(apply(younger, elder)) == {"k": NOT_PLANNED}
    assert_refused(obs, apply(younger), "is also a plan for elder")


def test_a_conflict_that_came_later_is_obeyed(obs, plan, apply):
    obs.bucket.put("k", headers={"cache-control": "max-age=60"})
    younger = obs.policy({"set": {"cacheControl": "no-cache"}}, name="younger")
    plan(obs.policy(mode="Audit"), younger)
    assert outcomes(apply(obs.policy(), younger)) == {"k": ("skipped", "Conflict")}
    assert obs.cache_controls() == {"max-age=60"}


def test_a_policy_that_read_no_key_does_not_hold_up_the_next(obs, plan, tmp_path):
    (keys := tmp_path / "keys").write_text("missing\n")
    rival = obs.policy({"set": {"cacheControl": "no-cache"}}, name="rival")
    assert plan(obs.policy(), rival, args=["--keys-from", keys]).returncode == 0


def test_a_plans_journal_undoes_it(obs, plan, apply, tmp_path):
    obs.fill(2)
    policy, journal = obs.policy(journal={"prefix": "j"}), tmp_path / "journal"
    plan(policy)
    pass_id = apply(policy, args=["--journal", journal]).stderr.split()[-1]
    for name in (journal, pass_id):
        assert obs.bucket.get("k000000").headers == {"cache-control": "max-age=60"}
        assert with_manifests("undo", policy, args=["--journal", name]).returncode == 0
        assert obs.bucket.get("k000000").headers == {}
        apply(policy)


def test_named_versions_are_planned_each_for_itself(obs, file, plan, apply):
    obs.bucket.versioned = True
    versions = [obs.bucket.put("k", b"same").version_id for _ in range(4)]
    named = [{"key": "k", "versionId": version} for version in versions[:3]]
    policy = obs.policy({"set": {"tags": {"a": "1"}}}, selector={"objects": named})
    plan(policy)
    replace_in(file, f'"{versions[2]}"', f'"{versions[3]}"')

    assert totals(apply(policy)) == [counts(corrected=2, skipped=1)]
    assert [bool(obs.bucket.get("k", v).tags) for v in versions] == [True, True, False, False]


def test_shards_and_keys_divide_a_plan(obs, plan, apply, tmp_path):
    (keys := tmp_path / "keys").write_text("\n".join(obs.fill(12)[:10]))
    plan(args=["--keys-from", keys])
    first, second = (outcomes(apply(args=["--shard", f"{n}/2"])) for n in (0, 1))
    assert first
    assert second
    assert sorted([*first, *second]) == keys.read_text().split()
    assert_refused(obs, apply(args=["--keys-from", keys]), "--plan names its own objects")


def test_a_value_that_is_not_utf8_is_compared_byte_for_byte(swift, plan, apply):
    bucket = SwiftBucket(swift)
    policy = bucket.policy({"set": {"metadata": {"name": "new"}}})
    for key in "ab":
        bucket.put(key, headers={"x-object-meta-name": b"caf\xe9"})
    plan(policy, env=bucket.env)
    bucket.put("b", headers={"x-object-meta-name": b"caf\xe8"})
    assert outcomes(apply(policy, env=bucket.env)) == {"a": CORRECTED, "b": CHANGED}


async def test_a_key_that_is_not_utf8_is_asked_for_byte_for_byte(file, plan, apply):
    async with StandIn().serving() as server:
        server.objects["cafe"], paths = Stored(), []
        await asyncio.to_thread(plan, server.policy(), env=ENV)
        replace_in(file, "cafe", "caf\\udce9")
        server.intercept = lambda request: paths.append(request.raw_path)
        result = await asyncio.to_thread(apply, server.policy(), env=ENV)
    assert (outcomes(result), paths[0]) == ({"caf\udce9": CHANGED}, "/bucket/caf%E9")


async def test_one_policys_copy_is_no_upload_to_the_next(plan, apply):
    async with StandIn().serving() as server:
        server.objects["k"] = Stored(headers={"x-amz-server-side-encryption": "aws:kms"})
        server.spoil = lambda key, copy: replace(copy, etag=f"{len(server.requests):032x}")
        policies = server.policy(), server.policy({"set": {"contentLanguage": "de"}}, name="next")
        await asyncio.to_thread(plan, *policies, env=ENV)
        first, again = [await asyncio.to_thread(apply, *policies, env=ENV) for _ in range(2)]
    assert (totals(first), totals(again)) == ([counts(corrected=1)] * 2, [counts(inSync=1)] * 2)


def test_delete_after_counts_from_the_apply_whatever_the_file_says(swift, file, plan, apply):
    bucket = SwiftBucket(swift)
    bucket.put("k")
    policy = bucket.policy({"set": {"deleteAfter": "30d"}})
    plan(policy, env=bucket.env)
    planned = json.loads(file.read_text().splitlines()[1])["changes"][0]["to"]
    replace_in(file, planned, "2001-01-01T00:00:00Z")
    started = int(time.time())

    assert outcomes(apply(policy, env=bucket.env)) == {"k": CORRECTED}
    assert int(bucket.head("k")["x-delete-at"]) >= started + 30 * 86400
    assert totals(apply(policy, env=bucket.env)) == [counts(inSync=1)]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"name": "other"}, "is a plan for web/test, not for other"),
        ({"namespace": "shop"}, "not for shop/test"),
        ({"bucket": {"name": "staging"}}, "is a plan for the bucket bucket"),
        ({"selector": {"prefix": "k"}}, "are not those that were planned"),
        ({"directive": "REPLACE"}, "are not those that were planned"),
        ({"rules": [{"set": {"cacheControl": "no-cache"}}]}, "are not those that were planned"),
    ],
)
def test_a_plan_for_another_policy_is_refused(obs, plan, apply, other, message):
    obs.fill(1)
    plan(obs.policy(namespace="web"))
    assert_refused(obs, apply(obs.policy(**other)), message)


def test_the_last_policys_store_is_checked_before_the_first_writes(obs, plan, apply):
    obs.fill(1)
    plan(obs.policy(), obs.policy(name="last"))
    mirror = {"endpoint": obs.endpoint.replace("127.0.0.1", "localhost")}
    assert_refused(obs, apply(obs.policy(), obs.policy(name="last", bucket=mirror)), "localhost")


def test_a_namespace_and_defaults_as_a_cluster_adds_them_make_no_difference(obs, plan, apply):
    obs.fill(1)
    plan(obs.policy(namespace="web", directive="REPLACE_NEW", interval="1h"))
    assert totals(apply()) == [counts(corrected=1)]


@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_a_plan_cut_at_any_byte_is_refused(obs, file, plan, tmp_path, encoding):
    obs.fill(2)
    policies = obs.policy(), obs.policy(name="second")
    plan(*policies)
    whole = file.read_text().rstrip().encode(encoding)
    (manifest := tmp_path / "policy.yaml").write_text(as_yaml(*policies))
    obs.emulator.requests.clear()

    @given(st.integers(0, len(whole) - 1))
    @example(len(whole) - 1)
    @example(whole.rindex(b"\n") + len("\n".encode(encoding)) // 2)
    def refuses(length):
        file.write_bytes(whole[:length])
        arguments = ["apply", "-f", str(manifest), "--plan", str(file)]
        result = CliRunner().invoke(cli, arguments, env=obs.env)
        assert (result.exit_code, len(obs.emulator.requests)) == (2, 0)
        assert "cut short" in result.stderr

    refuses()


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_plan_saved_on_windows_gives_the_same(obs, file, plan, apply, encoding):
    obs.bucket.put("é")
    plan()
    file.write_bytes((file.read_text() + "\n").replace("\n", "\r\n").encode(encoding))
    assert outcomes(apply()) == {"é": CORRECTED}
    assert plan().returncode == 0


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"to":"max-age=60"', '"to":"public"'),
        ('"changes":[', '"changes":[{"field":"metadata.x","from":null,"to":"1"},'),
        ('"key":"site/k"', '"key":"other/k"'),
        ('"key":"site/k"', '"key":"site/k","versionId":"null"'),
    ],
)
def test_an_edited_plan_gains_nothing(obs, file, plan, apply, old, new):
    for key in ("site/k", "other/k"):
        obs.bucket.put(key)
    plan(policy := obs.policy(selector={"prefix": "site/"}))
    replace_in(file, old, new)
    assert (list(outcomes(apply(policy)).values()), obs.emulator.writes) == ([NOT_PLANNED], [])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda t: t.replace('"version":1', '"version":2'), "upgrade objmeta"),
        (lambda t: t.replace('"size":7', '"size":"7"'), "plan.jsonl:2: the plan is cut short or"),
        (lambda t: t.replace("consulted", "consultd"), "plan.jsonl:2: "),
        (lambda t: t.replace("k000001", "\\ud800"), "damaged"),
        (lambda t: t.replace("k000001", "é"), "damaged"),
        (lambda t: t.replace('"test","key"', '"tset","key"'), "has 0 objects of test"),
        (lambda t: "\n".join(x for x in t.split("\n") if "k000001" not in x), "last line says 2"),
        (lambda t: t + t, "plan.jsonl:5: the plan goes on after its end"),
        (lambda t: t.partition("\n")[2], "is not a saved plan"),
    ],
)
def test_a_damaged_plan_is_refused(obs, file, plan, apply, edit, message):
    obs.fill(2)
    plan()
    file.write_text(edit(file.read_text()), "latin-1")
    assert_refused(obs, apply(), message)


def test_a_plan_that_fails_leaves_no_file_not_even_an_earlier_one(obs, file, plan):
    *_, last = obs.fill(20)
    assert (plan().returncode, file.exists()) == (1, True)
    assert (plan(obs.policy(selctor={})).returncode, file.exists()) == (2, False)
    obs.emulator.intercept = faults.when(lambda r: r.path.endswith(last), faults.status(403))
    assert (plan().returncode, file.exists()) == (2, False)


def test_a_plan_that_is_killed_leaves_one_that_is_refused(obs, file, apply):
    *_, last = obs.fill(20)
    hold = obs.hold(lambda request: request.path.endswith(last))
    command = [OBJMETA, "plan", "-f", "-", "--out", file]
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=obs.env, text=True) as process:
        process.stdin.write(as_yaml(obs.policy()))
        process.stdin.close()
        assert hold.reached.wait(60)
        process.send_signal(signal.SIGKILL)
    hold.released.set()
    result = apply()
    assert (result.returncode, obs.emulator.writes) == (2, [])
    assert "cut short" in result.stderr


def test_only_a_plan_is_overwritten_and_no_plan_is_a_journal(obs, file, plan, apply):
    file.write_text("apiVersion: v1\n")
    assert_refused(obs, plan(), "holds something other than a plan")
    assert file.read_text() == "apiVersion: v1\n"
    file.write_text("")
    assert plan().returncode == 0
    assert_refused(obs, apply(args=["--journal", file]), "holds something else")


def test_a_plan_that_a_release_wrote_still_applies(obs, file, apply):
    obs.bucket.put("a é.css", b"1", {"cache-control": "old"}, {"old": "1"})
    policy = obs.policy(
        {
            "match": {"include": ["*.css"], "unless": {"metadata.keep": "?*"}},
            "set": {"cacheControl": "max-age=60"},
            "remove": ["metadata.old"],
        }
    )
    address = obs.endpoint.removeprefix("http://")
    file.write_text(SAMPLE.read_text().replace("obs.example.com", address))

    assert outcomes(apply(policy)) == {"a é.css": CORRECTED}
    assert obs.snapshot()["a é.css"][1:3] == ({"cache-control": "max-age=60"}, {})
