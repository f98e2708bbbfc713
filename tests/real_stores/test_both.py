"""Ordinary objects are corrected on Ceph and on MinIO, and boto3 finds all else as it was."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.servers.ceph import KMS_KEY
from tests.support.cli import json_lines, with_manifests
from tests.support.engine import run_pass
from tests.support.manifests import counts
from tests.support.real_buckets import CephBucket, MinioBucket

pytestmark = pytest.mark.real_stores

CACHED = {"cache-control": "max-age=60"}
LOCKING = {"ObjectLockEnabledForBucket": True}
LOCK = {
    "ObjectLockMode": "COMPLIANCE",
    "ObjectLockRetainUntilDate": datetime.now(UTC).replace(microsecond=0) + timedelta(days=1),
    "ObjectLockLegalHoldStatus": "ON",
}


@pytest.fixture(params=["ceph", "minio"])
def make_bucket(request):
    kind = {"ceph": CephBucket, "minio": MinioBucket}[request.param]
    return lambda **options: kind(request.getfixturevalue(request.param), **options)


def fill(bucket):
    is_ceph = isinstance(bucket, CephBucket)
    bucket.put("plain.txt")
    bucket.put("empty", b"")
    bucket.put("large.bin", bytes(range(256)) * 20_000)
    bucket.put("dir/tagged.css", Tagging="a=1&b=&c%20d=e%2Bf", ContentType="text/css")
    bucket.put("dir/public.css", ACL="public-read", Tagging="a=1", metadata={"kept": "1"})
    bucket.put("cold", StorageClass="STANDARD_IA" if is_ceph else "REDUCED_REDUNDANCY")
    bucket.put("sha", ChecksumAlgorithm="SHA256", ContentEncoding="gzip")
    bucket.put_in_parts("parts", b"1" * 5 * 2**20, b"2", ACL="public-read")
    bucket.put_in_parts("summed parts", b"1" * 5 * 2**20, b"2", ChecksumAlgorithm="CRC32C")
    bucket.call("put_object_tagging", "parts", Tagging={"TagSet": [{"Key": "a", "Value": "1"}]})
    if is_ceph:
        bucket.put("redirect", WebsiteRedirectLocation="/there")
    else:
        bucket.put("kms", ServerSideEncryption="aws:kms", SSEKMSKeyId=KMS_KEY)
        bucket.put("aes", ServerSideEncryption="AES256")


@pytest.mark.parametrize("versioning", [None, "Enabled", "Suspended"])
def test_ordinary_objects_are_corrected_and_undone_with_all_else_kept(
    make_bucket, versioning, tmp_path
):
    bucket, journal = make_bucket(), ["--journal", tmp_path / "journal", "-o", "json"]
    if versioning:
        bucket.keep_versions(versioning)
    fill(bucket)
    before = bucket.snapshot()

    planned = with_manifests("plan", bucket.policy(), args=["-o", "json"], env=bucket.env)
    assert json_lines(planned)[-1]["objects"] == counts(drifted=len(before))
    assert bucket.versions() == sorted(before)

    applied = with_manifests("apply", bucket.policy(), args=journal, env=bucket.env)
    assert applied.returncode == 0, applied.stdout
    assert bucket.snapshot() == {key: was | CACHED for key, was in before.items()}
    assert bucket.versions() == sorted([*before] * (2 if versioning == "Enabled" else 1))

    again = with_manifests("apply", bucket.policy(), args=["-o", "json"], env=bucket.env)
    assert json_lines(again)[-1]["objects"] == counts(inSync=len(before))

    undone = with_manifests("undo", bucket.policy(), args=journal, env=bucket.env)
    assert undone.returncode == 0, undone.stdout
    assert bucket.snapshot() == before


async def test_two_hundred_tagged_objects_keep_their_tags(make_bucket):
    bucket = make_bucket()
    for number in range(200):
        bucket.put(f"k{number}", Tagging=f"number={number}")
    assert (await run_pass(bucket.policy(), bucket.env)).counts == counts(corrected=200)
    for number in range(200):
        tags = bucket.call("get_object_tagging", f"k{number}")["TagSet"]
        assert tags == [{"Key": "number", "Value": str(number)}]


@pytest.mark.parametrize("versioned", [False, True])
async def test_tags_are_changed_and_removed_beside_a_header(make_bucket, versioned):
    bucket = make_bucket()
    if versioned:
        bucket.keep_versions()
    bucket.put("k", Tagging="old=1&kept=1")
    rule = {"set": {"cacheControl": "a", "tags": {"new": "1"}}, "remove": ["tags.old"]}
    assert (await run_pass(bucket.policy(rule), bucket.env)).counts == counts(corrected=1)
    assert bucket.everything("k")["tags"] == {"kept": "1", "new": "1"}

    report = await run_pass(bucket.policy({"remove": ["tags"]}), bucket.env)
    assert (report.counts, bucket.everything("k")["tags"]) == (counts(corrected=1), {})
    listed = bucket.client.list_object_versions(Bucket=bucket.name)["Versions"]
    assert {version["ETag"] for version in listed} == {bucket.call("head_object", "k")["ETag"]}


async def test_retention_and_legal_hold_are_on_the_new_version(make_bucket):
    bucket = make_bucket(**LOCKING)
    bucket.put("locked", Tagging="a=1", **LOCK)
    bucket.put("held", ObjectLockLegalHoldStatus="ON")
    bucket.put("free")
    before = bucket.snapshot()
    assert before["locked"]["retention"]["Mode"] == "COMPLIANCE"
    assert (await run_pass(bucket.policy(), bucket.env)).counts == counts(corrected=3)
    assert bucket.snapshot() == {key: was | CACHED for key, was in before.items()}


def lock_by_default(bucket):
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 9}}
    bucket.client.put_object_lock_configuration(
        Bucket=bucket.name, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
    )


@pytest.mark.parametrize(
    ("hidden", "reason"),
    [
        ((), "BucketDefault"),
        (("s3:GetBucketObjectLockConfiguration",), "LockUnreadable"),
        (("s3:GetObjectRetention",), "LockUnreadable"),
    ],
)
async def test_no_object_gains_the_default_retention(make_bucket, hidden, reason):
    bucket = make_bucket(**LOCKING)
    bucket.put("k")
    lock_by_default(bucket)
    bucket.withdraw(*hidden)
    for dry_run in (True, False):
        report = await run_pass(bucket.policy(), bucket.env, dry_run=dry_run)
        assert report.reasons() == {"k": ("skipped", reason)}
    assert bucket.versions() == ["k"]


async def test_an_object_whose_tags_are_hidden_is_skipped(make_bucket):
    bucket = make_bucket()
    bucket.put("tagged", Tagging="a=1")
    bucket.put("untagged")
    bucket.withdraw("s3:GetObjectTagging")
    assert (await run_pass(bucket.policy(), bucket.env)).reasons() == {
        "tagged": ("skipped", "TagsUnreadable"),
        "untagged": ("corrected", None),
    }


async def test_without_the_right_to_delete_no_scratch_object_is_made(make_bucket):
    bucket = make_bucket()
    bucket.put("k")
    bucket.withdraw("s3:DeleteObject", "s3:DeleteObjectVersion")
    assert (await run_pass(bucket.policy(), bucket.env)).counts == counts(corrected=1)
    assert bucket.versions() == ["k"]


async def test_without_the_right_to_write_the_message_names_it(make_bucket):
    bucket = make_bucket()
    bucket.put("k")
    bucket.withdraw("s3:PutObject")
    result = (await run_pass(bucket.policy(), bucket.env)).results["k"]
    assert (result.outcome, result.reason) == ("failed", "AccessDenied")
    assert "need s3:PutObject" in result.message


def doctor(bucket, *arguments):
    result = with_manifests(
        "doctor", bucket.policy(), args=["-o", "json", *arguments], env=bucket.env
    )
    return result.returncode, json_lines(result)[:-1]


@pytest.mark.parametrize("versioned", [False, True])
def test_doctor_finds_all_well_and_leaves_nothing(make_bucket, versioned):
    bucket = make_bucket()
    if versioned:
        bucket.keep_versions()
    bucket.put("k")
    status, checks = doctor(bucket, "--write")
    assert status == 0, str(checks[-3:])
    messages = {check["message"] for check in checks}
    assert messages & {"Ceph RGW", "MinIO"}
    assert "a copy obeys its condition: yes" in messages
    assert {"set tags", "change the type"} <= {c["check"] for c in checks if c["status"] == "ok"}
    assert bucket.versions() == ["k"]


def test_doctor_makes_nothing_that_a_default_retention_would_keep(make_bucket):
    bucket = make_bucket(**LOCKING)
    lock_by_default(bucket)
    status, checks = doctor(bucket, "--write")
    assert {c["check"] for c in checks if c["status"] == "limit"} == {"defaults", "scratch"}
    assert (status, bucket.versions()) == (1, [])
