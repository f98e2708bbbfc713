"""The copy in parts, with the threshold lowered, while others write and while it is killed."""

import asyncio
import json
import os
import random
import signal
from itertools import pairwise

import pytest

from objmeta.engine.journal import FileSink
from objmeta.engine.passes import Pass, PassOptions
from tests.support.cli import as_yaml
from tests.support.engine import claim_of, open_runtime, run_pass, source_of
from tests.support.large import (
    LOWERED,
    MIB,
    OBJMETA_LOWERED,
    THRESHOLD,
    refusing_plain_copies,
    step_of,
)
from tests.support.manifests import counts
from tests.support.real_buckets import CephBucket, MinioBucket, SeaweedBucket
from tests.support.s3_standin import error
from tests.support.waiting import eventually

pytestmark = pytest.mark.real_stores

OLD, NEW = (random.Random(seed).randbytes(11 * MIB) for seed in (1, 2))
RULE = {"set": {"contentType": "video/mp4", "metadata": {"new": "1"}}}
FIXED = {"content-type": "video/mp4", "x-amz-meta-new": "1"}
STEPS = ("create", "part 1", "part 2", "complete")
SERVERS = {"minio": MinioBucket, "seaweedfs": SeaweedBucket, "ceph": CephBucket}


@pytest.fixture(params=SERVERS)
def server(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def bucket(request, server, monkeypatch):
    monkeypatch.setattr(THRESHOLD, LOWERED)
    made = SERVERS[request.node.callspec.params["server"]](server)
    made.act_as_owner()
    if isinstance(made, CephBucket):  # It obeys no condition, so only a version can pin the bytes.
        made.keep_versions()
    # MinIO copies no part into an upload that has a checksum.
    made.client = server.s3(request_checksum_calculation="when_required")
    return made


async def run(server, bucket, *handler, **options):
    async with refusing_plain_copies(server, *handler, of=lambda r: "film" in r.path) as where:
        policy = bucket.policy(RULE, bucket=where)
        return await run_pass(policy, bucket.env, **options)


def once_before(step, action):
    todo = [action]

    async def handler(request, forward):
        if todo and step_of(request) == step:
            todo.pop()()
        return await forward()

    return handler


async def test_the_etag_and_all_else_are_kept(server, bucket, tmp_path):
    is_ceph, is_minio = isinstance(bucket, CephBucket), isinstance(bucket, MinioBucket)
    # Ceph does not tell where parts end, so only even ones can be worked out.
    cuts = (0, 5 * MIB, 10 * MIB, None) if is_ceph else (0, 6 * MIB + 1, None)
    more = {"CacheControl": "a", "ContentLanguage": "de", "Metadata": {"kept": "1"}}
    more |= {} if is_ceph else {"StorageClass": "REDUCED_REDUNDANCY"}
    bucket.put_in_parts("a film+é", *(OLD[a:b] for a, b in pairwise(cuts)), **more)
    bucket.call("put_object_tagging", "a film+é", Tagging={"TagSet": [{"Key": "a", "Value": "1"}]})
    if not is_minio:
        bucket.call("put_object_acl", "a film+é", ACL="public-read")
    before, etag = bucket.everything("a film+é"), bucket.call("head_object", "a film+é")["ETag"]

    report = await run(server, bucket, journal_sinks=[FileSink(tmp_path / "journal")])

    assert report.reasons() == {"a film+é": ("corrected", None)}, report.results
    assert bucket.everything("a film+é") == before | FIXED
    assert bucket.call("head_object", "a film+é")["ETag"] == etag
    assert (set(bucket.versions()), bucket.open_uploads()) == ({"a film+é"}, [])
    assert '"uploadId":' in (tmp_path / "journal").read_text()


@pytest.mark.parametrize("step", STEPS)
async def test_an_upload_at_any_step_is_never_mixed_with_the_old_bytes(server, bucket, step):
    bucket.upload("film", OLD)
    handler = once_before(step, lambda: bucket.upload("film", NEW))
    result = (await run(server, bucket, handler)).results["film"]
    if step == "complete" and isinstance(bucket, CephBucket):  # The upload is an older version.
        assert (bucket.get("film")[0] == OLD, bucket.versions().count("film")) == (True, 3)
    else:
        assert (result.reason, bucket.get("film")[0] == NEW) == ("ConcurrentUpload", True)
    assert (set(bucket.versions()), bucket.open_uploads()) == ({"film"}, [])


@pytest.mark.parametrize("step", STEPS)
async def test_a_deletion_at_any_step_leaves_nothing_or_the_whole(server, bucket, step):
    bucket.upload("film", OLD)
    report = await run(server, bucket, once_before(step, lambda: bucket.delete("film")))
    if step == "complete" and isinstance(bucket, CephBucket):  # It ignores that condition.
        assert bucket.get("film")[0] == OLD
    else:
        assert (bucket.snapshot(), report.counts["corrected"]) == ({}, 0)
    assert bucket.open_uploads() == []


async def test_a_tag_that_is_set_during_the_copy_is_kept(server, bucket):
    bucket.upload("film", OLD)
    tags = {"Tagging": {"TagSet": [{"Key": "late", "Value": "1"}]}}
    handler = once_before("part 2", lambda: bucket.call("put_object_tagging", "film", **tags))
    assert (await run(server, bucket, handler)).counts == counts(corrected=1)
    assert (bucket.everything("film")["tags"], bucket.open_uploads()) == ({"late": "1"}, [])


@pytest.mark.parametrize("server", ["minio"], indirect=True)
@pytest.mark.parametrize("step", STEPS)
async def test_an_answer_that_is_lost_leaves_no_upload_open(server, bucket, step):
    bucket.upload("film", OLD)
    lost = []

    async def lose_once(request, forward):
        reply = await forward()
        if step_of(request) == step and not lost:
            lost.append(step)
            return error(200, "ServiceUnavailable")
        return reply

    assert (await run(server, bucket, lose_once)).counts == counts(corrected=1)
    assert (lost, bucket.get("film")[0] == OLD, bucket.versions()) == ([step], True, ["film"])


@pytest.mark.parametrize("server", ["minio"], indirect=True)
async def test_long_copies_hold_no_small_object_up_and_trip_no_time_out(
    server, bucket, monkeypatch
):
    monkeypatch.setattr("objmeta.stores.s3.copying._SLOWEST_COPY", MIB // 10)
    for number in range(3):
        bucket.upload(f"film{number}", OLD)
    for number in range(20):
        bucket.put(f"small.{number % 2}/{number}.{'ab'[number % 2]}")
    done, all_small_done = [], asyncio.Event()

    def note(result):
        done.append(result.key)
        if len(done) == 20:
            all_small_done.set()

    async def slow(request, forward):
        if step_of(request) == "part 1" and not all_small_done.is_set():
            await asyncio.gather(all_small_done.wait(), asyncio.sleep(4))
        return await forward()

    async with refusing_plain_copies(server, slow, lambda r: "film" in r.path) as where:
        claim = claim_of(bucket.policy(RULE, bucket=where, limits={"concurrency": 2}))
        async with open_runtime(timeout=3) as runtime:
            statuses = []
            options = PassOptions(on_result=note, on_request=lambda _, s, __: statuses.append(s))
            tally = await Pass(claim, source_of(bucket.env), runtime, options).run()
    assert (tally.counts, 0 in statuses) == ({"corrected": 23}, False)
    assert [key[:4] for key in done] == ["smal"] * 20 + ["film"] * 3


async def command(bucket, where, tmp_path, name, *arguments):
    (tmp_path / "policy.yaml").write_text(as_yaml(bucket.policy(RULE, bucket=where)))
    return await asyncio.create_subprocess_exec(
        *(*OBJMETA_LOWERED, name, "-f", tmp_path / "policy.yaml", *arguments),
        env=os.environ | bucket.env,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )


@pytest.mark.parametrize("step", ["twin", "create", "part 2", "complete"])
async def test_after_a_sigkill_the_next_pass_leaves_no_upload_of_ours_open(
    server, bucket, tmp_path, monkeypatch, step
):
    monkeypatch.setattr("objmeta.engine.writer.leases.LEASE_SECONDS", 1.5)
    bucket.upload("dir/film", OLD)
    theirs = bucket.call("create_multipart_upload", "dir/film")["UploadId"]

    async def kill(request, forward):
        is_twins = "partNumber" in request.query and step == "twin"
        if is_twins or step_of(request) == step:
            if step == "create":  # Its id never arrives.
                await forward()
            process.kill()
            return error(500, "Unheard")
        return await forward()

    async with refusing_plain_copies(server, kill) as where:
        process = await command(bucket, where, tmp_path, "apply")
        await process.communicate()
    assert process.returncode == -signal.SIGKILL
    await asyncio.to_thread(eventually, lambda: len(bucket.open_uploads()) == 2)

    assert (await run(server, bucket)).counts == counts(corrected=1)
    assert [upload[-20:] for upload in bucket.open_uploads()] == [theirs[-20:]]
    assert bucket.get("dir/film")[0] == OLD


@pytest.mark.parametrize("server", ["minio"], indirect=True)
async def test_plan_counts_the_bytes_and_apply_shows_progress_and_gives_up_on_sigterm(
    server, bucket, tmp_path, monkeypatch
):
    monkeypatch.setattr("objmeta.engine.writer.leases.LEASE_SECONDS", 3)
    bucket.upload("film", OLD)
    before, released = bucket.everything("film"), asyncio.Event()

    async def hold(request, forward):
        if step_of(request) == "part 2":
            await released.wait()
        return await forward()

    async with refusing_plain_copies(server, hold) as where:
        planned, _ = await (await command(bucket, where, tmp_path, "plan", "-ojson")).communicate()
        assert json.loads(planned.splitlines()[-1])["bytesToCopy"] == len(OLD)
        process = await command(bucket, where, tmp_path, "apply")
        while b"copying film: 8.0 MiB of 11.0 MiB" not in (line := await process.stderr.readline()):
            assert line
        # Another run finds the lease renewed, and leaves the upload alone.
        await run_pass(bucket.policy({"remove": ["expires"]}), bucket.env)
        assert len(bucket.open_uploads()) == 1
        process.terminate()
        await process.communicate()
        released.set()
    assert (bucket.everything("film"), bucket.versions()) == (before, ["film"])


@pytest.mark.parametrize("server", ["minio"], indirect=True)
async def test_where_one_request_will_do_it_is_used(server, bucket):
    bucket.client = server.s3()
    bucket.upload("film", OLD)
    before = bucket.everything("film")
    assert (await run_pass(bucket.policy(RULE), bucket.env)).counts == counts(corrected=1)
    assert (bucket.everything("film"), bucket.checksum("film")) == (
        before | FIXED,
        ["ChecksumCRC32"],
    )
