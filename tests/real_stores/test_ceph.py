"""The ways in which Ceph's copy and POST do harm, each on a real Ceph."""

import asyncio
import json
import os
import signal
from datetime import UTC, datetime, timedelta

import pytest

from tests.servers.ceph import KMS_KEY
from tests.support.cli import OBJMETA, as_yaml, json_lines, with_manifests
from tests.support.engine import run_pass
from tests.support.manifests import counts
from tests.support.real_buckets import CephBucket, CephSwiftBucket, JudgedBucket
from tests.support.relay import is_copy, relay

pytestmark = pytest.mark.real_stores

LOCK = {
    "ObjectLockMode": "GOVERNANCE",
    "ObjectLockRetainUntilDate": datetime.now(UTC).replace(microsecond=0) + timedelta(days=1),
    "ObjectLockLegalHoldStatus": "ON",
}


@pytest.fixture
def bucket(ceph):
    return CephBucket(ceph)


async def planned_and_applied(bucket, *rules):
    reports = [await run_pass(bucket.policy(*rules), bucket.env, dry_run=d) for d in (True, False)]
    assert reports[0].reasons() == reports[1].reasons()
    return reports[1].reasons()


def put_large_objects(swift, name):
    for part in "ab":
        swift.put_object(name, f"part/{part}", part * 10, headers={"cache-control": "max-age=60"})
    swift.put_object(name, "dynamic", b"", headers={"x-object-manifest": f"{name}/part/"})
    manifest = json.dumps([{"path": f"/{name}/part/{part}"} for part in "ba"])
    swift.put_object(name, "static", manifest, query_string="multipart-manifest=put")


async def test_swift_large_objects_are_not_copied(ceph, bucket):
    put_large_objects(swift := ceph.connect(), bucket.name)
    assert await planned_and_applied(bucket) == dict.fromkeys(
        ("dynamic", "static"), ("skipped", "LargeObject")
    )
    assert swift.get_object(bucket.name, "dynamic")[1] == b"a" * 10 + b"b" * 10
    assert swift.get_object(bucket.name, "static")[1] == b"b" * 10 + b"a" * 10


async def test_nor_are_they_where_the_server_is_not_recognised(ceph, bucket):
    put_large_objects(swift := ceph.connect(), bucket.name)

    async def disguise(request, forward):
        reply = await forward()
        for name in ("x-rgw-object-type", "x-amz-request-id"):
            reply.headers.popall(name, None)
        return reply

    bucket.put("tagged", Tagging="a=1")
    async with relay(ceph.url, disguise) as endpoint:
        report = await run_pass(bucket.policy(bucket={"endpoint": endpoint}), bucket.env)
    assert set(report.reasons().values()) == {("skipped", "UnsafeStore")}
    assert "x-object-manifest" in report.results["dynamic"].message
    assert "tags.a (was '1')" in report.results["tagged"].message
    assert len(swift.get_object(bucket.name, "static")[1]) == 20
    assert bucket.everything("tagged")["tags"] == {"a": "1"}


async def test_a_private_upload_after_the_read_is_not_made_public(ceph, bucket):
    bucket.put("k", b"public", ACL="public-read")
    uploaded = {}

    async def upload_first(request, forward):
        if is_copy(request):
            bucket.put("k", b"secret")
            uploaded.update(bucket.everything("k"))
        return await forward()

    async with relay(ceph.url, upload_first) as endpoint:
        report = await run_pass(bucket.policy(bucket={"endpoint": endpoint}), bucket.env)
    assert report.reasons() == {"k": ("failed", "ConcurrentUpload")}
    assert bucket.everything("k") == uploaded


async def test_what_ceph_cannot_copy_is_skipped_with_the_true_reason(bucket):
    def append(request, **_):
        request.url += "?append&position=0"

    bucket.put("kms", ServerSideEncryption="aws:kms", SSEKMSKeyId=KMS_KEY)
    bucket.put("sse-c", SSECustomerAlgorithm="AES256", SSECustomerKey="k" * 32)
    bucket.client.meta.events.register("before-sign.s3.PutObject", append)
    bucket.put("appendable")
    assert await planned_and_applied(bucket) == {
        "kms": ("skipped", "Unsupported"),
        "sse-c": ("skipped", "CustomerKey"),
        "appendable": ("skipped", "Appendable"),
    }
    assert bucket.everything("appendable")["x-rgw-object-type"] == "Appendable"


@pytest.mark.parametrize("rehearse", [True, False])
async def test_a_grant_to_a_deleted_user_is_named(ceph, bucket, rehearse):
    ceph.add_user(leaver := f"leaver-{bucket.name}")
    bucket.put("k", GrantRead=f'id="{leaver}"', GrantFullControl='id="test"')
    ceph.admin("user", "rm", f"--uid={leaver}")
    result = (await run_pass(bucket.policy(rehearse=rehearse), bucket.env)).results["k"]
    assert (result.outcome, result.reason) == ("skipped", "GrantRefused")
    assert "no longer exists" in result.message


async def test_a_key_with_an_underscore_is_left_out_and_the_rest_is_done(bucket):
    bucket.put("k")
    rule = {"set": {"cacheControl": "a", "metadata": {"new_key": "1"}}}
    assert await planned_and_applied(bucket, rule) == {"k": ("skipped", "Unsupported")}
    assert (bucket.get("k")[1]["cache-control"], bucket.get("k")[2]) == ("a", {})


async def test_a_page_of_the_listing_may_end_on_any_key(bucket):
    for key in [*(f"a{number:03}" for number in range(999)), "b%41+\x01\r&", "c"]:
        bucket.put(key, b"")
    assert (await run_pass(bucket.policy(mode="Audit"), bucket.env)).counts == counts(drifted=1001)


async def test_a_bucket_of_another_tenant(ceph):
    owner = ceph.add_user("acme$owner")
    bucket = JudgedBucket(owner)
    bucket.put("k", Tagging="a=1")
    before = bucket.everything("k")
    report = await run_pass(bucket.policy(bucket={"name": f"acme:{bucket.name}"}), owner.s3_env)
    assert report.counts == counts(corrected=1)
    assert bucket.everything("k") == before | {"cache-control": "max-age=60"}


async def test_a_tag_set_that_ceph_itself_cannot_read_is_no_obstacle(bucket):
    bucket.put_in_parts("k", b"part", Tagging="a=1")
    assert (await run_pass(bucket.policy(), bucket.env)).counts == counts(corrected=1)


async def test_an_own_lock_does_not_keep_the_default_retention_away(ceph):
    bucket = CephBucket(ceph, ObjectLockEnabledForBucket=True)
    bucket.put("k", **LOCK)
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Years": 7}}
    bucket.client.put_object_lock_configuration(
        Bucket=bucket.name, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
    )
    assert await planned_and_applied(bucket) == {"k": ("skipped", "BucketDefault")}


@pytest.mark.parametrize("right", ["s3:PutObjectVersionTagging", "s3:PutObjectLegalHold"])
async def test_what_could_not_be_put_back_is_not_dropped(ceph, right):
    bucket = CephBucket(ceph, ObjectLockEnabledForBucket=True)
    bucket.put("k", Tagging="a=1", **LOCK)
    before = bucket.snapshot()
    bucket.withdraw(right)
    assert (await run_pass(bucket.policy(), bucket.env)).reasons() == {
        "k": ("skipped", "CannotPutBack")
    }
    assert (bucket.snapshot(), bucket.versions()) == (before, ["k"])


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
async def test_a_run_that_is_ended_between_the_copy_and_its_repair(ceph, tmp_path, ending):
    bucket = CephBucket(ceph, ObjectLockEnabledForBucket=True)
    bucket.put("k", Tagging="a=1", **LOCK)
    before, journal = bucket.everything("k"), tmp_path / "journal"

    async def end_it(request, forward):
        reply = await forward()
        if is_copy(request):
            process.send_signal(ending)
        return reply

    async with relay(ceph.url, end_it) as endpoint:
        (tmp_path / "p.yaml").write_text(as_yaml(bucket.policy(bucket={"endpoint": endpoint})))
        command = [OBJMETA, "apply", "-f", tmp_path / "p.yaml", "--journal", journal]
        process = await asyncio.create_subprocess_exec(
            *command,
            env=os.environ | bucket.env,
        )
        assert await process.wait() == (130 if ending == signal.SIGINT else -ending)

    if ending == signal.SIGKILL:
        assert (bucket.everything("k")["tags"], bucket.everything("k")["hold"]) == ({}, None)
    else:
        assert bucket.everything("k") == before | {"cache-control": "max-age=60"}
    arguments = ["--journal", journal, "--any-endpoint"]
    undone = with_manifests("undo", bucket.policy(), args=arguments, env=bucket.env)
    assert undone.returncode == 0, undone.stdout
    assert bucket.everything("k") == before


def test_undo_does_not_bring_back_tags_that_were_removed_on_purpose(bucket, tmp_path):
    bucket.put("k", Tagging="a=1")
    for command in ("apply", "undo"):
        arguments = ["--journal", tmp_path / "journal"]
        assert not with_manifests(
            command, bucket.policy(), args=arguments, env=bucket.env
        ).returncode
        assert bucket.everything("k")["tags"] == ({"a": "1"} if command == "apply" else {})
        bucket.call("put_object_tagging", "k", Tagging={"TagSet": []})


class TestThroughSwift:
    @pytest.fixture
    def container(self, ceph):
        return CephSwiftBucket(ceph)

    async def test_large_objects_stay_whole(self, container):
        put_large_objects(container.client, container.name)
        before = {key: container.everything(key) for key in ("dynamic", "static")}
        report = await run_pass(container.policy(), container.env)
        assert report.counts == counts(corrected=2, inSync=2)
        for key, was in before.items():
            assert container.everything(key) == was | {"cache-control": "max-age=60"}

    @pytest.mark.parametrize("versioned", [False, True])
    async def test_what_only_s3_shows_is_kept(self, bucket, container, versioned):
        if versioned:
            bucket.keep_versions()
        bucket.put("tagged", Tagging="a=1", ACL="public-read", StorageClass="STANDARD_IA")
        bucket.put("kms", ServerSideEncryption="aws:kms", SSEKMSKeyId=KMS_KEY)
        bucket.put_in_parts("parts", b"part")
        before = bucket.snapshot()
        report = await run_pass(container.policy(bucket={"name": bucket.name}), container.env)
        assert report.counts == counts(corrected=3)
        cached = {key: was | {"cache-control": "max-age=60"} for key, was in before.items()}
        assert (bucket.snapshot(), bucket.versions()) == (cached, sorted(before))

    def test_undo_cancels_the_expiry_and_says_what_it_cannot_remove(self, container, tmp_path):
        container.put("k", headers={"content-language": "de"})
        rule = {"set": {"deleteAfter": "1h", "cacheControl": "a", "contentLanguage": "en"}}

        def run(command, *arguments):
            arguments = [*arguments, "-o", "json"]
            result = with_manifests(
                command, container.policy(rule), args=arguments, env=container.env
            )
            return json_lines(result)[0]

        assert "cannot be undone" in run("plan")["warnings"][0]
        assert run("apply", "--journal", tmp_path / "journal")["outcome"] == "corrected"
        assert "x-delete-at" in container.head("k")
        undone = run("undo", "--journal", tmp_path / "journal")
        assert (undone["reason"], undone["withheld"]) == ("Unsupported", ["cacheControl"])
        assert "x-delete-at" not in container.head("k")
        assert container.head("k")["content-language"] == "de"

    def test_doctor_shows_the_limit(self, container):
        result = with_manifests("doctor", container.policy(), args=["--write"], env=container.env)
        assert result.returncode == 1, result.stdout
        assert "limit remove a header" in result.stdout
        assert container.client.get_container(container.name)[1] == []
