"""What every store owes the engine. A new store joins the `bucket` fixture."""

from collections import Counter
from functools import partial

import pytest

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.listing import ranges
from objmeta.engine.memory import Memory
from objmeta.engine.pacing import Pacer
from objmeta.engine.records import stored_passes, stored_records
from objmeta.engine.undo import Undo
from objmeta.policy.models import Policy
from objmeta.stores.errors import BucketError, CredentialsError
from tests.support.buckets import ObsBucket, S3Bucket, SwiftBucket
from tests.support.contents import GZIPPED, PNG
from tests.support.engine import open_runtime, run_pass, source_of
from tests.support.manifests import CACHED, counts
from tests.support.real_buckets import (
    S3_SERVERS,
    CephSwiftBucket,
    GarageBucket,
    RcloneBucket,
    SeaweedBucket,
)

HEADERS = {
    "cache-control": "no-cache",
    "content-disposition": 'attachment; filename="a b%20.txt"',
    "content-encoding": "br",
    "content-language": "de-CH",
    "content-type": "text/plain;charset=ISO-8859-1",
    "expires": "Thu, 31 Jan 2030 00:00:00 GMT",
}
METADATA = {"owner": "Web  Team", "odd": '%41 "q" ,;=+'}
MARKED = {"set": {"metadata": {"new": "1"}}}
STORES = {
    "obs": ("obs", ObsBucket),
    "swift": ("swift", SwiftBucket),
    "s3api": ("swift", S3Bucket),
    "moto": ("moto", partial(S3Bucket, is_moto=True)),
    "ceph-swift": ("ceph", CephSwiftBucket),
    **{server: (server, kind) for server, kind in S3_SERVERS.values()},
}


@pytest.fixture(
    params=[
        pytest.param(name, marks=[pytest.mark.real_stores] * (server != "obs"))
        for name, (server, _) in STORES.items()
    ]
)
def bucket(request):
    server, make_bucket = STORES[request.param]
    return make_bucket(request.getfixturevalue(server))


def put_full(bucket):
    """The headers and custom keys that it then has."""
    # Garage refuses any client's signature over two spaces, and rclone stores no Expires.
    metadata = METADATA | ({"owner": "Web Team"} if isinstance(bucket, GarageBucket) else {})
    unstored = ["expires"] if isinstance(bucket, RcloneBucket) else []
    headers = {name: value for name, value in HEADERS.items() if name not in unstored}
    bucket.put("k", b"body", headers, metadata)
    assert bucket.get("k") == (b"body", headers, metadata)
    return headers, metadata


async def run(bucket, *rules, **spec):
    """The pass's report, and how many requests of each method it sent."""
    sent = Counter()
    report = await run_pass(
        bucket.policy(*rules, **spec),
        bucket.env,
        on_request=lambda method, *_: sent.update([method]),
    )
    return report, sent


def connection_to(bucket, policy, runtime):
    pacer = Pacer(policy.spec.limits, runtime.budget)
    return Connection(policy.spec.bucket, source_of(bucket.env), runtime, pacer)


async def test_ranges_between_any_keys_cover_each_once(bucket, monkeypatch):
    monkeypatch.setattr(ranges, "KEYS_A_RANGE", 1)
    keys, memory = [*bucket.odd_keys, "d-e", "d.e", "d/e", "d/e-f/g", "d/f/g", "d0"], Memory()
    for key in keys:
        bucket.put(key)
    for _ in range(2):
        report = await run_pass(bucket.policy(mode="Audit"), bucket.env, memory=memory)
        assert (report.counts, sorted(report.results)) == (counts(drifted=len(keys)), sorted(keys))
        is_sorted_otherwise = isinstance(bucket, SeaweedBucket | RcloneBucket)
        assert len(memory.boundaries.keys) > 15 or is_sorted_otherwise


async def test_a_change_keeps_all_else_and_is_made_once(bucket):
    headers, metadata = put_full(bucket)
    rule = {"set": {"cacheControl": "max-age=60", "metadata": {"New": "1"}}}

    report, _ = await run(bucket, rule)
    if isinstance(bucket, SeaweedBucket):  # It changes no standard header, and that is said.
        assert report.reasons() == {"k": ("skipped", "Unsupported")}
        del rule["set"]["cacheControl"]
    else:
        assert report.counts == counts(corrected=1)
        headers = headers | {"cache-control": "max-age=60"}
    assert bucket.get("k") == (b"body", headers, metadata | {"new": "1"})

    report, sent = await run(bucket, rule)
    assert report.counts == counts(inSync=1)
    assert (sent["HEAD"], set(sent)) == (1, {"GET", "HEAD"})


async def test_a_removal_keeps_all_else(bucket):
    headers, metadata = put_full(bucket)
    report, _ = await run(bucket, {"remove": ["contentLanguage", "metadata.owner"]})
    if isinstance(bucket, CephSwiftBucket | SeaweedBucket):  # They remove no standard header.
        assert report.reasons() == {"k": ("skipped", "Unsupported")}
    else:
        assert report.counts == counts(corrected=1)
        del headers["content-language"]
    assert bucket.get("k") == (b"body", headers, {"odd": metadata["odd"]})


async def test_replace_keeps_what_describes_the_bytes(bucket):
    headers, _ = put_full(bucket)
    await run(bucket, directive="REPLACE")
    kept = {name: headers[name] for name in ("content-type", "content-encoding")}
    kept = headers if isinstance(bucket, CephSwiftBucket) else kept
    kept = headers if isinstance(bucket, SeaweedBucket) else kept | {"cache-control": "max-age=60"}
    assert bucket.get("k") == (b"body", kept, {})


async def test_audit_sends_no_write(bucket):
    bucket.put("k", headers=HEADERS)
    report, sent = await run(bucket, mode="Audit")
    assert report.counts == counts(drifted=1)
    assert set(sent) == {"GET", "HEAD"}


async def test_odd_keys_reach_their_own_objects(bucket):
    for number, key in enumerate(bucket.odd_keys):
        bucket.put(key, key.encode(), metadata={"number": str(number)})
    report, _ = await run(bucket, MARKED)
    assert report.reasons() == dict.fromkeys(bucket.odd_keys, ("corrected", None))
    for number, key in enumerate(bucket.odd_keys):
        body, _, metadata = bucket.get(key)
        assert (body, metadata) == (key.encode(), {"number": str(number), "new": "1"})


async def test_a_listing_goes_on_after_any_key(bucket):
    for key in bucket.odd_keys:
        bucket.put(key)
    async with open_runtime() as runtime:
        connection = connection_to(bucket, Policy.model_validate(bucket.policy()), runtime)
        ordered = [entry.key async for page in listing.pages(connection, [""]) for entry in page]
        assert sorted(ordered) == sorted(bucket.odd_keys)
        for position, key in enumerate(ordered):
            rest = [
                entry.key async for page in listing.pages(connection, [""], key) for entry in page
            ]
            assert rest == ordered[position + 1 :]


async def test_only_selected_objects_are_read(bucket):
    for key, body in {
        "a +/big": b"12345",
        "a +/small": b"1",
        "a +/dir/": b"12345",
        "z": b"12345",
    }.items():
        if not (key.endswith("/") and isinstance(bucket, RcloneBucket)):  # It drops that slash.
            bucket.put(key, body)
    report, sent = await run(
        bucket, CACHED | {"match": {"minSize": 5}}, selector={"prefix": "a +/"}, mode="Audit"
    )
    assert list(report.results) == ["a +/big"]
    assert sent["HEAD"] == 1


async def test_a_named_object_that_is_missing_fails_alone(bucket):
    bucket.put("here")
    report, _ = await run(bucket, MARKED, selector={"objects": [{"key": "here"}, {"key": "gone"}]})
    assert report.reasons() == {"here": ("corrected", None), "gone": ("failed", "NoSuchKey")}


@pytest.mark.parametrize(
    "selector", [{"prefix": "k"}, {"objects": [{"key": "k"}]}], ids=["listed", "named"]
)
async def test_bad_credentials_or_a_missing_bucket_stop_the_pass(bucket, selector):
    with pytest.raises(CredentialsError):
        await run_pass(bucket.policy(selector=selector), bucket.wrong_env)
    with pytest.raises(BucketError) as stopped:
        await run_pass(bucket.policy(selector=selector, bucket={"name": "missing"}), bucket.env)
    assert stopped.value.reason == "NoSuchBucket"


async def test_a_journal_in_the_bucket_undoes_the_pass(bucket):
    headers, metadata = put_full(bucket)
    rule, journal = MARKED, {"prefix": "journal"}
    await run(bucket, rule, directive="REPLACE", journal=journal)
    assert bucket.get("k")[2] == {"new": "1"}
    report, _ = await run(bucket, name="unaware", mode="Audit")
    assert list(report.results) == ["k"]

    policy = Policy.model_validate(bucket.policy(rule, journal=journal))
    async with open_runtime() as runtime:
        connection = connection_to(bucket, policy, runtime)
        (pass_id,) = await stored_passes(policy, connection)
        records = await stored_records(policy, connection, pass_id)
        await Undo(
            policy, records, source_of(bucket.env), runtime, dry_run=False, on_result=print
        ).run()
    assert bucket.get("k") == (b"body", headers, metadata)


async def test_first_bytes_give_a_type_and_an_encoding_with_one_request_each(bucket):
    blank = {"content-type": "application/octet-stream"}
    bucket.put("picture", PNG, blank)
    bucket.put("site.css", GZIPPED, {"content-type": "text/css"})
    bucket.put("plain.css", b"a {}", {"content-type": "text/css", "content-encoding": "gzip"})
    bucket.put("empty", b"", blank)
    rule = {"set": {"contentType": "auto", "contentEncoding": "auto"}}
    _, without = await run(bucket, rule, mode="Audit")
    report, sent = await run(bucket, rule, mode="Audit", readContent=True)
    assert {key: result.changes[0][::2] for key, result in report.results.items()} == {
        "picture": ("contentType", "image/png"),
        "site.css": ("contentEncoding", "gzip"),
        "plain.css": ("contentEncoding", None),
    }
    assert sent - without == {"GET": 3}
