"""The ways in which a POST destroys data, each on a real Swift."""

import asyncio
import http.client
import json
import time
from collections import Counter
from urllib.parse import urlsplit

import pytest

from objmeta.engine.memory import Memory
from objmeta.policy import units
from objmeta.stores.errors import BucketError, CredentialsError
from tests.servers.swift import run_swift
from tests.support.buckets import S3Bucket, SwiftBucket
from tests.support.cli import with_manifests
from tests.support.engine import claim_of, open_runtime, run_claim, run_pass
from tests.support.manifests import CACHED, counts

LATER = str(int(time.time()) + 10**7)
VERSIONED = {"x-versions-enabled": "true"}


@pytest.fixture
def bucket(swift):
    return SwiftBucket(swift)


@pytest.fixture(params=[{}, VERSIONED], ids=["plain", "versioned"])
def any_bucket(swift, request):
    return SwiftBucket(swift, headers=request.param)


async def run(bucket, *rules, **spec):
    return await run_pass(bucket.policy(*rules, **spec), bucket.env)


def raw_request(bucket, method, key, headers=()):
    """For bytes that swiftclient would not send or show as they are."""
    url = urlsplit(bucket.client.url)
    connection = http.client.HTTPConnection(url.netloc)
    connection.request(
        method,
        f"{url.path}/{bucket.name}/{key}",
        headers={"x-auth-token": bucket.client.token, **dict(headers)},
    )
    reply = connection.getresponse()
    connection.close()
    assert reply.status < 300
    return reply.headers


async def test_the_expiry_and_headers_that_no_policy_can_name_are_kept(any_bucket):
    kept = {"x-delete-at": LATER, "x-robots-tag": "noindex", "x-cluster-note": "only here"}
    kept["access-control-allow-origin"] = "*"
    any_bucket.put("k", headers=kept, metadata={"empty": "", "text": "é漢"})
    assert (await run(any_bucket)).counts == counts(corrected=1)
    shown = any_bucket.head("k") | any_bucket.head("k", "symlink=get")
    assert {name: shown[name] for name in kept} == kept
    assert any_bucket.get("k")[2] == {"empty": "", "text": "é漢"}

    assert (await run(any_bucket, {"remove": ["expires"]}, directive="REPLACE")).counts == counts(
        corrected=1
    )
    shown = any_bucket.head("k") | any_bucket.head("k", "symlink=get")
    assert {name: shown[name] for name in kept} == kept


@pytest.mark.parametrize("value", [b"caf\xe9", b"bell\x07\tand tab"])
async def test_any_bytes_are_sent_back_unchanged(bucket, value):
    odd = {"x-object-meta-odd": value, "x-object-meta-utf8": "é".encode()}
    raw_request(bucket, "PUT", "k", odd)
    assert (await run(bucket)).counts == counts(corrected=1)
    shown = raw_request(bucket, "HEAD", "k")
    assert {name: shown[name].encode("latin-1") for name in odd} == odd


async def test_a_custom_key_that_is_not_ascii_is_never_lost(bucket):
    bucket.put("k", b"", metadata={"größe": "1"})
    bucket.put("other")
    report = await run(bucket)
    assert report.reasons() == {"k": ("failed", "MalformedReply"), "other": ("corrected", None)}
    # Python's HTTP client cannot parse such a header, so the reply is read from the socket.
    url = urlsplit(bucket.client.url)
    request = (
        f"HEAD {url.path}/{bucket.name}/k HTTP/1.0\r\nx-auth-token: {bucket.client.token}\r\n\r\n"
    )
    reader, writer = await asyncio.open_connection(url.hostname, url.port)
    writer.write(request.encode())
    assert "x-object-meta-größe: 1\r\n" in (await reader.read()).decode().lower()
    writer.close()


async def test_large_objects_stay_whole(swift, any_bucket):
    segments = SwiftBucket(swift)
    for name in "abc":
        segments.put(f"part/{name}", name.encode() * 10)
    manifest = [{"path": f"/{segments.name}/part/{name}"} for name in "cab"]
    any_bucket.put(
        "static", json.dumps(manifest), {"content-type": "a/b"}, query="multipart-manifest=put"
    )
    any_bucket.put(
        "dynamic", b"", {"x-object-manifest": f"{segments.name}/part/", "content-type": "a/b"}
    )

    report = await run(any_bucket, CACHED | {"match": {"minSize": 30}}, directive="REPLACE")

    assert report.counts == counts(corrected=2)
    headers = {"content-type": "a/b", "cache-control": "max-age=60"}
    assert any_bucket.get("static")[:2] == (b"c" * 10 + b"a" * 10 + b"b" * 10, headers)
    assert any_bucket.get("dynamic")[:2] == (b"a" * 10 + b"b" * 10 + b"c" * 10, headers)
    assert any_bucket.head("static")["x-static-large-object"] == "True"


async def test_symlinks_are_skipped_and_their_targets_untouched(swift, any_bucket):
    targets = SwiftBucket(swift)
    targets.put("target", metadata={"of": "target"})
    any_bucket.put("sibling")
    links = {
        "link": f"{targets.name}/target",
        "dangling": f"{targets.name}/none",
        "near": f"{any_bucket.name}/sibling",
    }
    for key, target in links.items():
        any_bucket.put(key, b"", {"x-symlink-target": target}, {"of": "link"})
    before = (
        targets.head("target")["x-timestamp"],
        any_bucket.head("link", "symlink=get")["x-timestamp"],
    )

    report = await run(any_bucket, selector={"exclude": ["sibling"]})

    assert report.reasons() == dict.fromkeys(links, ("skipped", "Symlink"))
    assert (
        targets.head("target")["x-timestamp"],
        any_bucket.head("link", "symlink=get")["x-timestamp"],
    ) == before


async def test_a_versioned_container_gains_no_version(swift):
    bucket = SwiftBucket(swift, headers=VERSIONED)
    for key in ("a é?", "a é?"):
        bucket.put(key)
    assert (await run(bucket)).counts == counts(corrected=1)
    assert len(bucket.client.get_container(bucket.name, query_string="versions")[1]) == 2


async def test_legacy_versioning_archives_nothing(swift):
    archive = SwiftBucket(swift)
    bucket = SwiftBucket(swift, headers={"x-versions-location": archive.name})
    bucket.put("k")
    assert (await run(bucket)).counts == counts(corrected=1)
    assert archive.client.get_container(archive.name)[1] == []


async def test_delete_after_is_set_once_and_never_postpones(any_bucket):
    sooner = str(int(time.time()) + 600)
    for key, headers in {
        "none": {},
        "later": {"x-delete-at": LATER},
        "sooner": {"x-delete-at": sooner},
    }.items():
        any_bucket.put(key, headers=headers)
    rule, start = {"set": {"deleteAfter": "1h"}}, int(time.time())
    assert (await run(any_bucket, rule)).counts == counts(corrected=2, inSync=1)
    expiries = {
        key: any_bucket.head(key, "symlink=get")["x-delete-at"]
        for key in ("none", "later", "sooner")
    }
    assert expiries.pop("sooner") == sooner
    assert all(start + 3600 <= int(expiry) <= time.time() + 3600 for expiry in expiries.values())
    assert (await run(any_bucket, rule)).counts == counts(inSync=3)


async def test_delete_at_is_set_and_removed(any_bucket):
    any_bucket.put("k")
    await run(any_bucket, {"set": {"deleteAt": units.rfc_3339(int(LATER))}})
    assert any_bucket.head("k", "symlink=get")["x-delete-at"] == LATER
    assert (await run(any_bucket, {"remove": ["deleteAt"]})).counts == counts(corrected=1)
    assert "x-delete-at" not in any_bucket.head("k", "symlink=get")


async def test_a_delete_at_in_the_past_is_never_sent(bucket):
    bucket.put("k")
    report = await run(bucket, {"set": {"deleteAt": "2020-01-01T00:00:00Z", "cacheControl": "a"}})
    assert report.reasons() == {"k": ("skipped", "ExpiryInPast")}
    assert bucket.head("k")["cache-control"] == "a"
    assert "x-delete-at" not in bucket.head("k")


@pytest.mark.parametrize(
    ("metadata", "limit"),
    [
        ({"a": "é" * 129}, "max_meta_value_length"),
        ({f"k{n}": "v" for n in range(90)}, "max_meta_count"),
        ({f"k{n}": "v" * 250 for n in range(17)}, "max_meta_overall_size"),
    ],
)
async def test_the_clusters_limits_are_checked_before_a_write(bucket, metadata, limit):
    bucket.put("k", metadata={"own": "1"})
    result = (await run(bucket, {"set": {"metadata": metadata}})).results["k"]
    assert (result.outcome, result.reason) == ("skipped", "LimitExceeded")
    assert limit in result.message


async def test_an_object_with_all_ninety_custom_keys(bucket):
    bucket.put("k", metadata={f"k{n}": "v" for n in range(90)})
    assert (await run(bucket)).counts == counts(corrected=1)
    assert (await run(bucket, {"remove": ["metadata"]})).results["k"].changes[89].before == "v"


async def test_a_key_that_swift_drops_ends_as_not_converging_and_is_written_once(bucket):
    bucket.put("k")
    policy, memory, sent = bucket.policy({"set": {"metadata": {"a_b": "1"}}}), Memory(), Counter()
    for _ in range(2):
        report = await run_pass(
            policy, bucket.env, memory=memory, on_request=lambda m, *_: sent.update([m])
        )
        assert report.reasons() == {"k": ("failed", "NotConverging")}
        assert "write `-` instead" in report.results["k"].message
    assert sent["POST"] == 1


async def test_a_given_storage_url_and_token(bucket):
    bucket.put("k")
    env = {"OS_STORAGE_URL": bucket.client.url, "OS_AUTH_TOKEN": bucket.client.token}
    assert (await run_pass(bucket.policy(), env)).counts == counts(corrected=1)
    with pytest.raises(CredentialsError, match="refuses the token"):
        await run_pass(bucket.policy(), env | {"OS_AUTH_TOKEN": "junk"})


async def test_a_user_without_rights_stops_the_pass(swift, bucket):
    with pytest.raises(BucketError, match="right to list"):
        await run_pass(bucket.policy(), bucket.env | {"ST_USER": swift.denied_user})


@pytest.mark.real_stores
async def test_a_token_serves_many_passes_and_is_renewed_once():
    with run_swift(token_life=4) as swift:
        bucket = SwiftBucket(swift)
        named = [{"key": f"k{number}"} for number in range(20)]
        for name in named:
            bucket.put(name["key"], b"")
        claim, sent = claim_of(bucket.policy(mode="Audit", selector={"objects": named})), Counter()
        async with open_runtime() as runtime:
            passes = 0
            while not sent["HEAD", 401]:
                report = await run_claim(
                    claim, runtime, bucket.env, on_request=lambda *r: sent.update([r[:2]])
                )
                assert report.counts == counts(drifted=20)
                passes += 1
    # Named objects need no listing, so each GET is a log-in.
    assert passes > 1
    assert sent["GET", 200] == 2


async def test_a_key_that_s3api_has_escaped_gets_a_true_message(swift):
    bucket = S3Bucket(swift)
    bucket.put("k", metadata={"realm_id": "1"})
    policy = SwiftBucket(swift).policy(bucket={"name": bucket.name})
    assert "use provider: s3" in (await run_pass(policy, swift.env)).results["k"].message
    assert (await run_pass(bucket.policy(), bucket.env)).counts == counts(corrected=1)
    assert bucket.get("k")[2] == {"realm_id": "1"}


def test_no_deletion_is_announced_for_a_symlink_that_is_skipped(swift):
    bucket = SwiftBucket(swift)
    bucket.put("link", b"", {"x-symlink-target": f"{bucket.name}/elsewhere"})
    policy = bucket.policy({"set": {"deleteAt": "2100-01-01T00:00:00Z"}})
    shown = with_manifests("plan", policy, env=bucket.env).stdout
    assert ("skipped: Symlink" in shown, "DELET" in shown) == (True, False)
