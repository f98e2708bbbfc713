"""What a self-copy loses unless it is told not to. moto models most; a relay adds the rest."""

import base64
from datetime import UTC, datetime, timedelta

import awscrt.checksums
import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from objmeta.engine.journal import FileSink
from objmeta.stores.errors import SpecError
from objmeta.stores.s3.checksums import checksum
from tests.support.buckets import S3Bucket, SwiftBucket
from tests.support.cli import with_manifests
from tests.support.engine import run_pass
from tests.support.manifests import counts
from tests.support.relay import is_copy, relay

EVERYONE = 'uri="http://acs.amazonaws.com/groups/global/AllUsers"'


@pytest.fixture
def bucket(moto):
    return S3Bucket(moto)


async def run(bucket, *rules, **spec):
    return await run_pass(bucket.policy(*rules, **spec), bucket.env)


async def run_through(server, bucket, handler, env=None, **where):
    async with relay(server.url, handler) as endpoint:
        return await run_pass(
            bucket.policy(bucket={"endpoint": endpoint} | where), env or bucket.env
        )


def error(status, code):
    return web.Response(status=status, text=f"<Error><Code>{code}</Code></Error>")


def grants(bucket, key):
    found = bucket.call("get_object_acl", key)["Grants"]
    return sorted((g["Permission"], g["Grantee"].get("ID") or g["Grantee"]["URI"]) for g in found)


def versions(bucket):
    return len(bucket.client.list_object_versions(Bucket=bucket.name)["Versions"])


def put_in_parts(bucket, key):
    # moto answers 500 when asked for the ACL of a multipart object that was given none.
    upload = {"UploadId": bucket.call("create_multipart_upload", key, ACL="private")["UploadId"]}
    part = bucket.call("upload_part", key, PartNumber=1, Body=b"part", **upload)
    parts = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
    return bucket.call("complete_multipart_upload", key, MultipartUpload=parts, **upload)["ETag"]


async def test_the_copy_keeps_class_encryption_redirect_tags_and_acl(bucket):
    kept = {
        "StorageClass": "STANDARD_IA",
        "ServerSideEncryption": "aws:kms",
        "SSEKMSKeyId": "my-key",
        "BucketKeyEnabled": True,
        "WebsiteRedirectLocation": "/there",
    }
    bucket.put("k", Tagging="a=1&b=", **kept)
    bucket.call(
        "put_object_acl", "k", GrantRead=f'{EVERYONE}, id="reader"', GrantFullControl='id="partner"'
    )
    before = grants(bucket, "k")

    assert (await run(bucket, directive="REPLACE_NEW")).counts == counts(corrected=1)

    head = bucket.call("head_object", "k")
    assert {name: head.get(name) for name in kept} == kept
    assert grants(bucket, "k") == before
    assert bucket.call("get_object_tagging", "k")["TagSet"] == [
        {"Key": "a", "Value": "1"},
        {"Key": "b", "Value": ""},
    ]


async def test_the_copy_keeps_the_object_lock(moto):
    bucket = S3Bucket(moto, ObjectLockEnabledForBucket=True)
    until = datetime.now(UTC).replace(microsecond=0) + timedelta(days=1)
    lock = {
        "ObjectLockMode": "GOVERNANCE",
        "ObjectLockRetainUntilDate": until,
        "ObjectLockLegalHoldStatus": "ON",
    }
    bucket.put("k", ChecksumAlgorithm="CRC32", **lock)
    assert (await run(bucket)).counts == counts(corrected=1)
    head = bucket.call("head_object", "k")
    assert {name: head.get(name) for name in lock} == lock


async def test_a_lock_that_head_would_hide_makes_the_copy_unsafe(moto):
    bucket = S3Bucket(moto, ObjectLockEnabledForBucket=True)
    bucket.put("k")

    async def deny_retention(request, forward):
        return error(403, "AccessDenied") if "retention" in request.query else await forward()

    assert (await run_through(moto, bucket, deny_retention)).reasons() == {
        "k": ("skipped", "LockUnreadable")
    }


async def test_tags_alone_change_without_a_copy(bucket):
    bucket.client.put_bucket_versioning(
        Bucket=bucket.name, VersioningConfiguration={"Status": "Enabled"}
    )
    old = bucket.put("k", Tagging="keep=1&drop=1")["VersionId"]
    report = await run(bucket, {"set": {"tags": {"new": "a b"}}, "remove": ["tags.drop"]})
    assert (report.counts, versions(bucket)) == (counts(corrected=1), 1)
    assert {t["Key"]: t["Value"] for t in bucket.call("get_object_tagging", "k")["TagSet"]} == {
        "keep": "1",
        "new": "a b",
    }

    report = await run(bucket, {"set": {"tags": {"new": "c"}, "storageClass": "ONEZONE_IA"}})
    assert (report.counts, versions(bucket)) == (counts(corrected=1), 2)

    report = await run(bucket, selector={"objects": [{"key": "k", "versionId": old}]})
    assert (report.reasons(), versions(bucket)) == ({"k": ("skipped", "OldVersion")}, 2)


async def test_a_multipart_objects_new_etag_is_no_race_and_undo_works(bucket, tmp_path):
    etag, journal = put_in_parts(bucket, "k"), tmp_path / "journal"
    report = await run_pass(bucket.policy(), bucket.env, journal_sinks=[FileSink(journal)])
    assert report.counts == counts(corrected=1)
    assert bucket.call("head_object", "k")["ETag"] != etag

    undone = with_manifests("undo", bucket.policy(), args=["--journal", journal], env=bucket.env)
    assert undone.returncode == 0, undone.stdout
    assert "cache-control" not in bucket.get("k")[1]


async def test_a_multipart_copy_whose_reply_is_lost_is_recognised(moto, bucket):
    put_in_parts(bucket, "k")

    async def lose_reply(request, forward):
        reply = await forward()
        return error(500, "InternalError") if is_copy(request) else reply

    assert (await run_through(moto, bucket, lose_reply)).counts == counts(corrected=1)


async def test_an_upload_after_the_read_is_not_copied_over(swift):
    bucket = S3Bucket(swift)
    bucket.put("k", b"old", metadata={"of": "old"})

    async def upload_first(request, forward):
        if is_copy(request):
            bucket.put("k", b"new", metadata={"of": "new"})
        return await forward()

    assert (await run_through(swift, bucket, upload_first)).reasons() == {
        "k": ("failed", "ConcurrentUpload")
    }
    body, headers, metadata = bucket.get("k")
    assert (body, metadata, headers.get("cache-control")) == (b"new", {"of": "new"}, None)


async def test_a_copy_that_an_upload_has_forestalled_does_not_count_as_a_change(swift):
    bucket = S3Bucket(swift)
    bucket.put("k", b"old")
    bucket.put("later", b"old")

    async def upload_first(request, forward):
        if is_copy(request) and request.path.endswith("/k"):
            bucket.put("k", b"new")
        return await forward()

    async with relay(swift.url, upload_first) as endpoint:
        limits = {"maxChanges": 1, "concurrency": 1}
        report = await run_pass(
            bucket.policy(bucket={"endpoint": endpoint}, limits=limits), bucket.env
        )
    assert report.reasons() == {"k": ("failed", "ConcurrentUpload"), "later": ("corrected", None)}


async def test_an_error_inside_a_200_is_an_error(moto, bucket):
    bucket.put("k")

    async def fail_late(request, forward):
        return error(200, "InternalError") if is_copy(request) else await forward()

    assert (await run_through(moto, bucket, fail_late)).reasons() == {
        "k": ("failed", "InternalError")
    }


@pytest.mark.parametrize(("acl", "outcome"), [("private", "corrected"), ("public-read", "failed")])
async def test_where_grants_are_refused_only_a_private_object_is_copied_without(
    moto, bucket, acl, outcome
):
    bucket.put("k", ACL=acl)
    before = grants(bucket, "k")

    async def refuse_grants(request, forward):
        has_grants = any(name.lower().startswith("x-amz-grant") for name in request.headers)
        return error(400, "AccessControlListNotSupported") if has_grants else await forward()

    assert (await run_through(moto, bucket, refuse_grants)).results["k"].outcome == outcome
    assert grants(bucket, "k") == before


@pytest.mark.parametrize(
    ("shown", "reason"),
    [
        ({"x-amz-storage-class": "GLACIER"}, "Archived"),
        ({"x-amz-archive-status": "ARCHIVE_ACCESS"}, "Archived"),
        ({"x-amz-missing-meta": "1"}, "HiddenMetadata"),
        ({}, "AclUnreadable"),
    ],
)
async def test_what_cannot_be_copied_whole_is_skipped(moto, bucket, shown, reason):
    bucket.put("k")

    async def disguise(request, forward):
        if "acl" in request.query and not shown:
            return error(403, "AccessDenied")
        reply = await forward()
        reply.headers.update(shown if request.method == "HEAD" else {})
        return reply

    assert (await run_through(moto, bucket, disguise)).reasons() == {"k": ("skipped", reason)}
    assert "cache-control" not in bucket.get("k")[1]


async def test_token_region_and_payer_are_sent_and_signed(moto, bucket):
    bucket.put("k")
    seen = []

    async def record(request, forward):
        seen.append(request.headers)
        return await forward()

    env = bucket.env | {"AWS_SESSION_TOKEN": "temporary"}
    await run_through(moto, bucket, record, env, region="eu-west-1", requesterPays=True)
    assert {(h["x-amz-security-token"], h["x-amz-request-payer"]) for h in seen} == {
        ("temporary", "requester")
    }
    assert all(
        "/eu-west-1/s3/" in h["authorization"] and "x-amz-request-payer" in h["authorization"]
        for h in seen
    )


async def test_virtual_host_addressing(moto, bucket):
    bucket.put("k")
    where = {"endpoint": moto.url.replace("127.0.0.1", "localhost"), "addressing": "virtualHost"}
    assert (await run_pass(bucket.policy(bucket=where), bucket.env)).counts == counts(corrected=1)


def test_plan_warns_that_a_change_makes_a_version(bucket):
    bucket.put("k")
    assert (
        "restarts lifecycle ages" in with_manifests("plan", bucket.policy(), env=bucket.env).stderr
    )


async def test_the_copy_is_conditional_at_both_ends(moto, bucket):
    etag, conditions = bucket.put("k")["ETag"], []

    async def record(request, forward):
        if is_copy(request):
            conditions.extend(
                request.headers[n] for n in ("if-match", "x-amz-copy-source-if-match")
            )
        return await forward()

    await run_through(moto, bucket, record)
    assert conditions == [etag, etag]


async def test_an_upload_of_the_same_bytes_is_noticed_by_its_version(moto, bucket):
    bucket.client.put_bucket_versioning(
        Bucket=bucket.name, VersioningConfiguration={"Status": "Enabled"}
    )
    bucket.put("k", metadata={"build": "1"})

    async def upload_first(request, forward):
        if not is_copy(request):
            return await forward()
        version = bucket.put("k", metadata={"build": "2"})["VersionId"]
        reply = await forward()
        reply.headers.setdefault("x-amz-copy-source-version-id", version)
        return reply

    assert (await run_through(moto, bucket, upload_first)).reasons() == {
        "k": ("failed", "ConcurrentUpload")
    }


async def test_an_object_does_not_gain_the_buckets_kms_key(moto, bucket):
    bucket.put("k")
    rule = {
        "ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms", "KMSMasterKeyID": "key"}
    }
    bucket.client.put_bucket_encryption(
        Bucket=bucket.name, ServerSideEncryptionConfiguration={"Rules": [rule]}
    )
    assert (await run(bucket)).reasons() == {"k": ("skipped", "BucketDefault")}

    async def hide_default(request, forward):
        return error(403, "AccessDenied") if "encryption" in request.query else await forward()

    assert (await run_through(moto, bucket, hide_default)).reasons() == {
        "k": ("skipped", "UnsafeStore")
    }


async def test_an_object_does_not_gain_the_buckets_retention(moto):
    bucket = S3Bucket(moto, ObjectLockEnabledForBucket=True)
    bucket.put("k")
    rule = "<Rule><DefaultRetention><Mode>COMPLIANCE</Mode><Days>9</Days></DefaultRetention></Rule>"

    async def show_default(request, forward):  # moto lets only an empty bucket have one
        if "object-lock" in request.query:
            return web.Response(text=f"<ObjectLockConfiguration>{rule}</ObjectLockConfiguration>")
        return await forward()

    assert (await run_through(moto, bucket, show_default)).reasons() == {
        "k": ("skipped", "BucketDefault")
    }


async def test_a_tagged_object_moves_to_the_archive(bucket):
    bucket.put("k", Tagging="a=1")
    assert (await run(bucket, {"set": {"storageClass": "GLACIER"}})).counts == counts(corrected=1)


async def test_values_that_are_awkward_to_sign_never_stop_the_pass(swift):
    container = SwiftBucket(swift)
    for key, name in {"spaces": "10\u202fAM", "grave": "voilà"}.items():
        container.put(key, headers={"content-disposition": f'inline; filename="{name}"'})
    bucket = S3Bucket(swift)
    report = await run_pass(bucket.policy(bucket={"name": container.name}), bucket.env)
    # s3api takes the second byte of `à` for a space.
    assert report.reasons() == {
        "spaces": ("corrected", None),
        "grave": ("failed", "SignatureDoesNotMatch"),
    }


async def test_the_obs_store_does_not_write_to_an_s3_endpoint(bucket):
    bucket.put("k", b"content")
    with pytest.raises(SpecError, match="provider: s3"):
        await run_pass(bucket.policy(bucket={"provider": "obs"}))
    assert bucket.get("k")[0] == b"content"


@pytest.mark.parametrize("failing", range(8))
async def test_whichever_request_fails_once_the_acl_and_tags_are_kept(moto, bucket, failing):
    bucket.client.put_bucket_versioning(
        Bucket=bucket.name, VersioningConfiguration={"Status": "Enabled"}
    )
    bucket.put("k", ACL="public-read", Tagging="a=1")
    before, seen = grants(bucket, "k"), []

    async def fail_one(request, forward):
        seen.append(request.method)
        return error(500, "InternalError") if len(seen) == failing + 1 else await forward()

    assert (await run_through(moto, bucket, fail_one)).counts == counts(corrected=1)
    assert len(seen) > failing
    assert grants(bucket, "k") == before
    assert bucket.call("get_object_tagging", "k")["TagSet"] == [{"Key": "a", "Value": "1"}]


@given(st.binary(max_size=300))
def test_checksums_are_those_of_awss_own_library(content):
    for name, width in (("crc32", 4), ("crc32c", 4), ("crc64nvme", 8)):
        expected = getattr(awscrt.checksums, name)(content).to_bytes(width)
        assert checksum(f"x-amz-checksum-{name}", content) == base64.b64encode(expected).decode()
