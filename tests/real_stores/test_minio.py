"""The ways in which MinIO's copy does harm, each on a real MinIO."""

import base64
import copy
from itertools import product

import httpx
import pytest

from objmeta.stores.errors import SpecError
from tests.servers.minio import KMS_KEY, run_minio
from tests.support.cli import with_manifests
from tests.support.engine import run_pass
from tests.support.manifests import counts
from tests.support.real_buckets import MinioBucket

pytestmark = pytest.mark.real_stores

CONTENT = b"0123456789 " * 40_000
TYPES = ("text/plain", "text/css", "image/png")  # The last is never compressed.


@pytest.fixture(scope="module")
def compressing():
    with run_minio(compression=True) as server:
        yield server


def fill(bucket, server, sizes=(440_000,)):
    """Every upload and change of type, with the rules that make the changes."""
    bare = copy.copy(bucket)
    bare.client = server.s3(request_checksum_calculation="when_required")
    for (old, new), size in product(product([None, *TYPES], TYPES), sizes):
        stem, content = f"{new}/{str(old).replace('/', '-')}-{size}", CONTENT[:size]
        typed = {"ContentType": old} if old else {}
        bucket.put(f"{stem}-crc32", content, **typed)
        bare.put(f"{stem}-unsummed", content, **typed)
        bucket.put_in_parts(f"{stem}-parts", content, ChecksumAlgorithm="CRC32", **typed)
    return [
        {"match": {"include": [f"{new}/*"]}, "set": {"contentType": new, "cacheControl": "a"}}
        for new in TYPES
    ]


def as_declared(key, was):
    return was | {"content-type": key.rpartition("/")[0], "cache-control": "a"}


@pytest.mark.parametrize("versioned", [False, True])
async def test_with_compression_no_object_is_harmed(compressing, versioned):
    bucket = MinioBucket(compressing)
    if versioned:
        bucket.keep_versions()
    rules = fill(bucket, compressing, sizes=(4096, 4097, 200_000, len(CONTENT)))
    before = bucket.snapshot()

    reasons = (await run_pass(bucket.policy(*rules), bucket.env)).reasons()

    assert set(reasons.values()) == {("corrected", None), ("skipped", "UnsafeStore")}
    corrected = [key for key in before if reasons[key][0] == "corrected"]
    assert bucket.snapshot() == before | {key: as_declared(key, before[key]) for key in corrected}
    assert bucket.versions() == sorted([*before, *(corrected if versioned else ())])
    harmless = [
        key for key in before if "-4096-crc" in key or key.startswith("image/png/image-png")
    ]
    assert {*harmless, "text/css/text-plain-440000-crc32"} <= {*corrected}


async def test_without_compression_all_are_corrected(minio):
    bucket = MinioBucket(minio)
    rules = fill(bucket, minio)
    before = bucket.snapshot()
    assert (await run_pass(bucket.policy(*rules), bucket.env)).counts == counts(corrected=36)
    assert bucket.snapshot() == {key: as_declared(key, was) for key, was in before.items()}


def test_a_bare_copy_does_destroy_the_content(compressing):
    bucket = MinioBucket(compressing)
    bucket.put("k", CONTENT, ContentType="image/png")
    source = {"CopySource": f"{bucket.name}/k", "MetadataDirective": "REPLACE"}
    bucket.call("copy_object", "k", ContentType="text/css", **source)
    url = bucket.client.generate_presigned_url("get_object", {"Bucket": bucket.name, "Key": "k"})
    assert httpx.get(url, trust_env=False).status_code == 500


async def test_an_object_from_before_compression_was_turned_on(tmp_path):
    with run_minio(data=tmp_path) as server:
        name = (bucket := MinioBucket(server)).name
        bucket.put("k", CONTENT, ContentType="text/css")
        before = bucket.everything("k")
    with run_minio(compression=True, data=tmp_path) as server:
        bucket = MinioBucket(server)
        bucket.name = name
        result = (await run_pass(bucket.policy(), bucket.env)).results["k"]
        assert (result.reason, bucket.everything("k")) == ("UnsafeStore", before)
        assert "x-minio-compressed" in result.message


async def test_without_a_rehearsal_what_reading_shows_is_skipped(compressing):
    bucket = MinioBucket(compressing)
    bucket.put("retyped", CONTENT, ContentType="text/css")
    bucket.put_in_parts("composite", CONTENT, ContentType="text/css", ChecksumAlgorithm="CRC32")
    rules = [
        {"set": {"cacheControl": "a"}},
        {"match": {"include": ["retyped"]}, "set": {"contentType": "image/png"}},
    ]
    before = bucket.snapshot()
    for dry_run in (True, False):
        report = await run_pass(bucket.policy(*rules, rehearse=False), bucket.env, dry_run=dry_run)
        assert report.reasons() == dict.fromkeys(before, ("skipped", "UnsafeStore"))
    assert bucket.snapshot() == before


async def test_without_a_rehearsal_one_object_is_harmed_and_named(compressing):
    bucket = MinioBucket(compressing)
    for number in range(10):
        bucket.put(f"k{number}", CONTENT, ContentType="image/png")
    before = bucket.snapshot()
    bucket.withdraw("s3:DeleteObject", "s3:DeleteObjectVersion")
    with pytest.raises(SpecError, match="harmed k0: the write damaged the content"):
        await run_pass(bucket.policy({"set": {"contentType": "text/css"}}), bucket.env)
    bucket.delete("k0")
    assert bucket.snapshot() == {key: was for key, was in before.items() if key != "k0"}


def test_doctor_sees_the_damage(compressing):
    bucket = MinioBucket(compressing)
    result = with_manifests("doctor", bucket.policy(), args=["--write"], env=bucket.env)
    assert result.returncode == 1, result.stdout
    assert "limit change the type      FieldLost: the write damaged the content" in result.stdout
    assert bucket.versions() == []


@pytest.mark.parametrize("value", ["ü" * 500, "Grüße, (漢字)"])
async def test_a_value_that_is_not_ascii_is_stored_as_it_was(minio, value):
    def add_value(request, **_):
        request.headers["x-amz-meta-text"] = value

    def as_bytes(request, **_):
        request.headers["x-amz-meta-text"] = value.encode()

    bucket = MinioBucket(minio)
    bucket.client.meta.events.register("before-sign.s3.PutObject", add_value)
    bucket.client.meta.events.register("before-send.s3.PutObject", as_bytes)
    bucket.put("k")
    before = bucket.everything("k")
    report = await run_pass(bucket.policy({"set": {"metadata": {"new": "1"}}}), bucket.env)
    assert report.counts == counts(corrected=1)
    assert bucket.everything("k") == before | {"x-amz-meta-new": "1"}
    # Only this listing of MinIO's own shows the value as it is stored.
    bodies = []
    events = bucket.client.meta.events
    events.register(
        "before-sign.s3.*",
        lambda request, **_: setattr(request, "url", request.url + "&metadata=true"),
    )
    events.register("after-call.s3.*", lambda http_response, **_: bodies.append(http_response.text))
    bucket.client.list_objects_v2(Bucket=bucket.name)
    assert value in bodies[0]


async def test_a_kms_context_is_kept(minio):
    bucket = MinioBucket(minio)
    context = base64.b64encode(b'{"team":"web"}').decode()
    kms = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": KMS_KEY}
    bucket.put("k", SSEKMSEncryptionContext=context, **kms)
    before = bucket.everything("k")
    assert before["x-amz-server-side-encryption-context"] == context
    assert (await run_pass(bucket.policy(), bucket.env)).counts == counts(corrected=1)
    assert bucket.everything("k") == before | {"cache-control": "max-age=60"}


async def test_a_redirect_is_left_out(minio):
    bucket = MinioBucket(minio)
    bucket.put("k")
    policy = bucket.policy({"set": {"websiteRedirectLocation": "/there"}})
    for dry_run in (True, False):
        report = await run_pass(policy, bucket.env, dry_run=dry_run)
        assert report.reasons() == {"k": ("skipped", "Unsupported")}


async def test_an_object_with_a_customers_key_is_skipped():
    with run_minio(tls=True) as server:
        bucket = MinioBucket(server)
        bucket.put("sse-c", SSECustomerAlgorithm="AES256", SSECustomerKey="k" * 32)
        bucket.put("plain")
        assert (await run_pass(bucket.policy(), bucket.env)).reasons() == {
            "sse-c": ("skipped", "CustomerKey"),
            "plain": ("corrected", None),
        }
