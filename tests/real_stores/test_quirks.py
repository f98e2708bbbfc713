"""What SeaweedFS, Garage, rclone and an older MinIO each do their own way."""

import asyncio

import httpx
import pytest

from objmeta.engine.journal import FileSink
from objmeta.engine.listing import ranges
from objmeta.engine.memory import Memory
from objmeta.engine.reports import to_finding
from tests.servers.minio import run_minio
from tests.support.cli import json_lines, with_manifests
from tests.support.engine import run_pass, run_undo
from tests.support.manifests import counts
from tests.support.real_buckets import GarageBucket, MinioBucket, RcloneBucket, SeaweedBucket

pytestmark = pytest.mark.real_stores

MARKED = {"set": {"metadata": {"new": "1"}}}
TAG_SET = b"<Tagging><TagSet><Tag><Key>a</Key><Value>1</Value></Tag></TagSet></Tagging>"


@pytest.mark.parametrize("content", [TAG_SET, b"", b"x" * 2**21], ids=["tags", "empty", "large"])
async def test_rclone_gets_no_tagging_call_whatever_the_object_holds(rclone, content):
    bucket = RcloneBucket(rclone)
    bucket.put("k", content)
    before = bucket.snapshot()
    report = await run_pass(bucket.policy({"set": {"tags": {"a": "2"}}}), bucket.env)
    assert report.reasons() == {"k": ("skipped", "Unsupported")}
    report = await run_pass(bucket.policy({"remove": ["tags"]}), bucket.env)
    assert (report.counts, bucket.snapshot()) == (counts(inSync=1), before)


async def test_rclone_keeps_the_time_that_its_own_client_stores(rclone):
    bucket = RcloneBucket(rclone)
    bucket.put("k", metadata={"mtime": "1700000000.5"}, ACL="private", Tagging="a=1")
    before = bucket.everything("k")
    del before["x-amz-acl"]  # only an echo, as it has no ACLs
    assert (await run_pass(bucket.policy(), bucket.env)).counts == counts(corrected=1)
    after = bucket.everything("k")
    assert {name: after.get(name) for name in before} == before


@pytest.mark.parametrize("page_size", [1, 2, 1000])
async def test_seaweedfs_lists_a_folder_before_the_boundary_of_its_name(
    seaweedfs, monkeypatch, page_size
):
    monkeypatch.setattr(ranges, "KEYS_A_RANGE", 3)
    monkeypatch.setattr("objmeta.engine.pacing.Budget.page_size", page_size)
    bucket, memory = SeaweedBucket(seaweedfs), Memory()
    keys = [f"p{number}.html" for number in range(9)]
    for key in keys:
        bucket.put(key)
    await run_pass(bucket.policy(mode="Audit"), bucket.env, memory=memory)
    assert memory.boundaries.keys[:2] == ["p2.html", "p5.html"]
    for key in (added := ["p2/a.png", "p5/a.png"]):
        bucket.put(key)
    bucket.delete(keys.pop(5))
    report = await run_pass(bucket.policy(mode="Audit"), bucket.env, memory=memory)
    assert (report.counts, sorted(report.results)) == (counts(drifted=10), sorted(keys + added))


async def test_seaweedfs_echo_of_a_removed_tag_is_no_loss(seaweedfs, tmp_path):
    bucket, journal = SeaweedBucket(seaweedfs), tmp_path / "journal"
    bucket.put("k", Tagging="old=1&kept=1")
    before = bucket.snapshot()
    rule = {"set": {"metadata": {"new": "1"}, "tags": {"new": "1"}}, "remove": ["tags.old"]}
    report = await run_pass(bucket.policy(rule), bucket.env, journal_sinks=[FileSink(journal)])
    assert report.counts == counts(corrected=1)
    assert bucket.everything("k")["tags"] == {"kept": "1", "new": "1"}
    assert (await run_undo(bucket.policy(), journal, bucket.env)).counts == counts(corrected=1)
    assert bucket.snapshot() == before


async def test_an_upload_through_seaweedfs_filer_is_corrected(seaweedfs):
    bucket = SeaweedBucket(seaweedfs)
    async with httpx.AsyncClient(trust_env=False) as client:
        await client.put(f"{seaweedfs.filer}/buckets/{bucket.name}/k.txt", content=b"text")
    before = bucket.everything("k.txt")
    assert (await run_pass(bucket.policy(MARKED), bucket.env)).counts == counts(corrected=1)
    assert bucket.everything("k.txt") == before | {"x-amz-meta-new": "1"}


async def test_seaweedfs_refusal_of_a_second_encrypted_copy_is_explained(seaweedfs):
    bucket = SeaweedBucket(seaweedfs)
    bucket.put("k", ServerSideEncryption="AES256")
    assert (await run_pass(bucket.policy(MARKED), bucket.env)).counts == counts(corrected=1)
    again = bucket.policy({"set": {"metadata": {"new": "2"}}})
    result = (await run_pass(again, bucket.env)).results["k"]
    assert (result.outcome, result.reason) == ("skipped", "PreconditionFailed")
    assert "refuses the very ETag that it shows" in result.message


async def test_garage_and_a_customers_key(garage):
    bucket = GarageBucket(garage)
    bucket.put("k", SSECustomerAlgorithm="AES256", SSECustomerKey="k" * 32)
    report = await run_pass(bucket.policy(), bucket.env)
    assert report.reasons() == {"k": ("skipped", "CustomerKey")}


async def test_garages_own_words_reach_the_cli_and_no_status(garage):
    bucket = GarageBucket(garage)
    bucket.put("k")
    policy = bucket.policy({"set": {"metadata": {"a": "two  spaces"}}})
    result = (await run_pass(policy, bucket.env)).results["k"]
    assert ("HTTP 403 AccessDenied" in result.message, "s3:" in result.message) == (True, False)
    assert "Invalid signature" not in to_finding(result).model_dump_json()
    text, lines = [
        await asyncio.to_thread(with_manifests, "apply", policy, args=[form], env=bucket.env)
        for form in ("--output=text", "--output=json")
    ]
    assert "# the store says: Forbidden: Invalid signature" in text.stdout
    assert json_lines(lines)[0]["storeSays"] == "Forbidden: Invalid signature"


async def test_on_the_older_minio_the_twin_lets_a_compressed_object_through():
    with run_minio(compression=True, old=True) as server:
        bucket = MinioBucket(server)
        bucket.client = server.s3(request_checksum_calculation="when_required")
        bucket.put("k.css", b"a " * 200_000, ContentType="text/css")
        before = bucket.everything("k.css")
        assert (await run_pass(bucket.policy(), bucket.env)).counts == counts(corrected=1)
        assert bucket.everything("k.css") == before | {"cache-control": "max-age=60"}
