"""Stores that are out of reach, on a stand-in that acts as each is documented to."""

import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from objmeta.engine.listing.named_keys import NamedKeys
from objmeta.engine.progress import Checkpoint
from objmeta.stores.errors import BucketError
from objmeta.stores.s3.boundaries import likeliest_sizes
from objmeta.stores.s3.regions import endpoint_of
from tests.support.engine import claim_of, open_runtime, run_claim
from tests.support.large import THRESHOLD
from tests.support.manifests import counts
from tests.support.s3_standin import CALL, ENV, EVERYONE, KEY, PRIVATE, StandIn, Stored, error


@pytest.fixture
async def store():
    async with StandIn().serving() as standin:
        standin.objects["k"] = Stored()
        yield standin


async def skip_reason(store, *rules):
    """Of `k`, which plan and apply must agree on."""
    store.requests.clear()
    results = [
        (await store.run(*rules, options={"dry_run": d})).results["k"] for d in (True, False)
    ]
    assert [result.outcome for result in results] == ["skipped"] * 2
    assert {method for method, *_ in store.requests} == {"GET", "HEAD"}
    return results[1].reason


def refusing(*parts):
    return lambda request: error(403, "AccessDenied") if request[CALL][1] in parts else None


@pytest.mark.parametrize(
    ("host", "is_aws"),
    [
        ("s3.amazonaws.com", True),
        ("s3.dualstack.eu-west-1.amazonaws.com", True),
        ("s3-fips.us-gov-west-1.amazonaws.com", True),
        ("s3-eu-west-1.amazonaws.com", True),
        ("bucket.vpce-1a2b3c4d-5e6f.s3.us-east-1.vpce.amazonaws.com", True),
        ("s3.cn-north-1.amazonaws.com.cn", True),
        ("s3-123456.us-east-1.elb.amazonaws.com", False),
        ("s3-us-east-1.elb.us-east-1.amazonaws.com", False),
        ("ec2-192-0-2-1.compute-1.amazonaws.com", False),
        ("s3.execute-api.us-east-1.amazonaws.com", False),
        ("s3.amazonaws.com.example.test", False),
    ],
)
async def test_only_amazon_s3_itself_is_not_rehearsed_with(store, host, is_aws):
    store.host, store.shown = host, {"server": "AmazonS3"}
    assert (await store.run()).counts == counts(corrected=1)
    assert ({key for _, key, _ in store.requests} == {"", "k"}) == is_aws


async def test_a_server_that_only_says_minio_keeps_its_acls(store):
    store.objects["k"] = Stored(grants=PRIVATE | {"read": EVERYONE})
    store.shown = {"server": "MinIO"}
    assert (await store.run()).counts == counts(corrected=1)
    assert store.objects["k"].grants["read"] == EVERYONE


@pytest.mark.parametrize(("is_aws", "reason"), [(True, None), (False, "Deferred")])
async def test_beside_its_own_job_a_policy_copies_only_on_a_trusted_store(store, is_aws, reason):
    if is_aws:
        store.be_aws()
    claim = claim_of(store.policy())
    claim.delegated = True
    async with open_runtime() as runtime:
        report = await run_claim(claim, runtime, ENV, keys=NamedKeys.of(["k"]))
    assert (report.results["k"].reason, store.copies()) == (reason, [] if reason else ["k"])


@pytest.mark.parametrize("version", ["null", None])
@pytest.mark.parametrize("hidden", [("retention", "legal-hold"), ("retention", "object-lock")])
async def test_an_object_older_than_versioning_gains_no_default_retention(store, version, hidden):
    store.be_aws()
    store.shown = {"x-amz-version-id": version}
    settings = {
        "object-lock": "<DefaultRetention><Mode>COMPLIANCE</Mode><Years>7</Years>",
        "versioning": "<Status>Enabled</Status>",
    }

    def answer(request):
        part = request[CALL][1]
        if part in hidden:
            return error(403, "AccessDenied")
        return web.Response(text=settings[part]) if part in settings else None

    store.intercept = answer
    assert await skip_reason(store) == "LockUnreadable"


async def test_an_unversioned_bucket_needs_no_right_to_its_settings(store):
    store.be_aws()
    store.intercept = refusing("object-lock", "versioning", "encryption", "tagging")
    assert (await store.run()).counts == counts(corrected=1)


async def test_on_an_unknown_server_hidden_tags_are_a_skip(store):
    store.intercept = refusing("tagging")
    assert await skip_reason(store) == "TagsUnreadable"


async def test_standard_is_sent_so_that_the_buckets_default_class_is_not_taken(store):
    store.default_class = "GLACIER"
    assert (await store.run()).counts == counts(corrected=1)
    assert store.objects["k"].headers["x-amz-storage-class"] == "STANDARD"


async def test_it_is_left_out_where_it_is_refused(store):
    store.intercept = lambda request: (
        error(400, "InvalidStorageClass") if "x-amz-storage-class" in request.headers else None
    )
    assert (await store.run()).counts == counts(corrected=1)


@pytest.mark.parametrize("vendor", ["oss", "cos"])
async def test_a_forced_attachment_is_never_stored(store, vendor):
    store.shown = {"content-disposition": "attachment", f"x-{vendor}-force-download": "true"}
    assert await skip_reason(store) == "HiddenMetadata"
    result = (await store.run({"set": {"contentDisposition": "inline"}})).results["k"]
    assert (result.reason, "customDomain" in result.message) == ("Unsupported", True)
    assert store.copies() == []


@pytest.mark.parametrize(
    "shown",
    [{"content-length": None}, {"etag": 'W/"1"'}, {"x-goog-stored-content-encoding": "gzip"}],
)
async def test_content_that_is_shown_unpacked_is_not_copied(store, shown):
    store.shown = shown
    rule = {"match": {"minSize": 1}, "set": {"cacheControl": "a"}}
    assert await skip_reason(store, rule) == "HiddenMetadata"


@pytest.mark.parametrize("values", [{"cacheControl": "a"}, {"tags": {"a": "1"}}])
async def test_nothing_is_written_to_google(store, values):
    store.shown = {"x-goog-generation": "1", "cache-control": "private, max-age=0"}
    assert await skip_reason(store, {"set": values}) == "UnsafeStore"


@pytest.mark.parametrize("is_aws", [True, False])
@pytest.mark.parametrize("may_list_buckets", [True, False])
async def test_only_the_callers_own_grant_is_ever_dropped(store, is_aws, may_list_buckets):
    theirs = store.objects["theirs"] = Stored(grants={"full-control": 'id="them"'}, owner="them")
    if is_aws:
        store.be_aws()

    def refuse(request):
        if "x-amz-grant-full-control" in request.headers:
            return error(403, "AccessDenied")
        return error(403, "AccessDenied") if request.path == "/" and not may_list_buckets else None

    store.intercept = refuse
    # Where there is a twin, its owner tells who the caller is.
    knows_caller = may_list_buckets or not is_aws
    assert (await store.run()).reasons() == {
        "k": ("corrected", None) if knows_caller else ("skipped", "GrantRefused"),
        "theirs": ("skipped", "GrantRefused"),
    }
    assert store.objects["theirs"] is theirs


@pytest.mark.parametrize("after", ["", "k4"])
async def test_a_server_that_ignores_list_type_2_is_listed_by_marker(store, after):
    store.objects = {f"k{n}": Stored() for n in range(10)}
    store.knows_list_type_2, store.page_size = False, 3
    report = await store.run(mode="Audit", options={"resume_from": Checkpoint(after)})
    assert sorted(report.results) == [key for key in store.objects if key > after]
    assert report.counts["selected"] == len(report.results)


async def test_a_bucket_whose_every_object_answers_404_is_an_error(store):
    store.intercept = lambda request: error(404, "NoSuchKey") if request[KEY] else None
    with pytest.raises(BucketError, match=r"bucket\.addressing"):
        await store.run()


@pytest.mark.parametrize(
    ("region", "host"),
    [
        ("eu-west-1", "s3.eu-west-1.amazonaws.com"),
        ("cn-north-1", "s3.cn-north-1.amazonaws.com.cn"),
        ("eusc-de-east-1", "s3.eusc-de-east-1.amazonaws.eu"),
        ("us-gov-west-1", "s3.us-gov-west-1.amazonaws.com"),
    ],
)
def test_a_regions_host(region, host):
    assert endpoint_of(region) == host


async def test_an_encoded_value_counts_as_it_is_stored(store):
    encoded = " ".join(["=?UTF-8?Q?" + "=C3=BC" * 10 + "?="] * 50)
    store.objects["k"] = Stored(headers={"x-amz-meta-text": encoded})
    assert (await store.run({"set": {"metadata": {"a": "1"}}})).counts == counts(corrected=1)
    assert await skip_reason(store, {"set": {"metadata": {"a": "1" * 1100}}}) == "LimitExceeded"


@pytest.mark.parametrize(
    ("stored", "said", "named", "unnamed"),
    [
        ({"tags": {"a": "1"}}, "", "s3:PutObjectAcl, s3:GetObjectTagging and s3:Put", "kms:"),
        ({"headers": {"x-amz-server-side-encryption": "aws:kms"}}, "", "kms:Decrypt", "Public"),
        ({}, "", "s3:GetObjectAnnotation", "kms:"),
        ({"grants": PRIVATE | {"read": EVERYONE}}, "", "Block Public Access", "kms:"),
        ({}, "is not authorized to perform: kms:Decrypt on", "need kms:Decrypt", "s3:"),
        ({}, "blocked by the BlockPublicAcls setting", "Block Public Access", "s3:"),
    ],
)
async def test_a_denied_copy_names_what_it_needed(store, stored, said, named, unnamed):
    store.objects["k"] = Stored(**stored, owner="them")
    store.be_aws()
    store.shown = {"x-amz-tagging-count": str(len(store.objects["k"].tags))}
    store.intercept = lambda request: (
        error(403, "AccessDenied", said) if request[CALL][0] == "COPY" else None
    )
    result = (await store.run()).results["k"]
    assert (result.reason, named in result.message, unnamed in result.message) == (
        "AccessDenied",
        True,
        False,
    )


def on_copy(answer):
    return lambda request: answer(request) if request[CALL][0] == "COPY" else None


async def test_r2s_own_condition_keeps_an_upload_during_the_copy(store):
    def upload_during(request):
        if request[KEY] != "k":
            return None
        started_with, store.objects["k"] = store.objects["k"], Stored(b"new")
        if request.headers.get("cf-copy-destination-if-match") == f'"{started_with.etag}"':
            return error(412, "PreconditionFailed")
        store.objects["k"] = started_with
        return None

    store.intercept = on_copy(upload_during)
    assert (await store.run()).reasons() == {"k": ("failed", "ConcurrentUpload")}
    assert store.objects["k"].body == b"new"


@pytest.mark.parametrize("code", ["ServiceUnavailable", "OperationAborted", "Unheard"])
async def test_any_error_inside_a_copys_200_is_tried_again(store, code):
    store.be_aws()
    store.intercept = on_copy(lambda _: error(200, code) if len(store.copies()) == 1 else None)
    assert ((await store.run()).counts, store.copies()) == (counts(corrected=1), ["k", "k"])


async def test_an_invalid_argument_keeps_its_code_and_is_blamed_on_no_right(store):
    store.be_aws()
    store.objects["k"] = Stored(grants={"full-control": 'id="them"'}, owner="them")
    said = "Bad header for key, with secret and AKIAIOSFODNN7EXAMPLE\x1b[2J"
    store.intercept = on_copy(lambda _: error(400, "InvalidArgument", said))
    result = (await store.run()).results["k"]
    assert (result.reason, result.message) == ("InvalidArgument", "HTTP 400 InvalidArgument")
    assert result.store_says == r"Bad header for [hidden], with [hidden] and [hidden]\x1b[2J"


@pytest.mark.parametrize("is_dropped", [False, True])
async def test_under_an_event_hold_the_date_moves_on_and_the_repair_has_the_hold(store, is_dropped):
    lock, repairs = "x-amz-object-lock-", []
    held = {"mode": "COMPLIANCE", "event-hold": "ON", "event-hold-duration-days": "30"}
    store.be_aws()

    def answer(request):
        if request[CALL] == ("PUT", "retention"):
            repairs.append(request)
            return web.Response()
        until = {"retain-until-date": f"2100-01-01T00:00:{len(store.requests):02}.000Z"}
        is_gone = is_dropped and store.copies() and not repairs
        store.shown = {} if is_gone else {lock + n: v for n, v in (held | until).items()}
        return None

    store.intercept = answer
    if not is_dropped:
        assert (await store.run()).counts == counts(corrected=1)
        return
    with pytest.raises(BucketError, match=f"put back: {lock}event-hold"):
        await store.run()
    assert b"<EventHold>ON</EventHold><EventHoldDuration><Days>30<" in await repairs[0].read()


async def test_a_bucket_with_dots_is_addressed_by_path_on_aws(store):
    store.be_aws()
    seen = []
    store.intercept = lambda r: seen.append((r.url.host, r.path)) or error(404, "NoSuchBucket")
    with pytest.raises(BucketError):
        await store.run(bucket={"name": "www.example.com", "addressing": "auto"})
    assert seen == [(store.host, "/www.example.com/")]


async def test_on_aws_a_large_object_with_annotations_is_not_copied_in_parts(store, monkeypatch):
    monkeypatch.setattr(THRESHOLD, 1)
    store.be_aws()
    listed = "<Annotations><AnnotationEntry><AnnotationName>a</AnnotationName>"
    store.intercept = lambda r: web.Response(text=listed) if "annotation" in r.query else None
    assert await skip_reason(store) == "HiddenMetadata"


@given(st.integers(5 * 2**30, 5 * 2**40), st.sampled_from([5, 8, 15, 16, 64, 100, 128, 1024]))
def test_a_clients_even_parts_are_worked_out_from_their_count(size, mebibytes):
    part = mebibytes * 2**20
    count = -(-size // part)
    sizes = likeliest_sizes(size, count if count <= 10_000 else 0)
    assert (sum(sizes), len(sizes) <= 10_000, min(sizes[:-1]) >= 5 * 2**20) == (size, True, True)
    assert sizes[0] == part or not 200 <= count <= 10_000
