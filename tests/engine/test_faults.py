import asyncio
import statistics
import time
from collections import Counter

import pytest
from aiohttp import web

from objmeta.engine.connection import MAX_ATTEMPTS
from objmeta.engine.fixer import MAX_FAILURES_IN_A_ROW
from objmeta.engine.memory import Memory
from objmeta.engine.pacing import Pacer, RequestShare
from objmeta.policy.models import Limits
from objmeta.sandbox.obs import ACCESS_KEY, Account, Quirks
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import BucketError, CredentialsError, SpecError
from tests.support import faults
from tests.support.engine import run_pass
from tests.support.faults import is_listing, when
from tests.support.manifests import CACHED, counts

IMPATIENT = {"timeout": 0.5}


def is_write(request):
    return request.method == "PUT"


def name_of(fault):
    return fault.__name__


def meanwhile(action):
    async def act_first(request, proceed):
        action()
        return await proceed()

    return act_first


@pytest.mark.parametrize("method", ["GET", "HEAD", "PUT"])
@pytest.mark.parametrize("fault", faults.ON_ANY_REQUEST, ids=name_of)
async def test_a_passing_fault_is_retried(obs, fault, method):
    obs.bucket.put("k", metadata={"kept": "1"})
    obs.emulator.intercept = when(lambda request: request.method == method, fault, times=2)
    assert (await run_pass(obs.policy(), transport=IMPATIENT)).counts == counts(corrected=1)
    assert obs.bucket.get("k").metadata == {"kept": "1"}


@pytest.mark.parametrize("fault", [faults.reset, faults.hang, *faults.ON_A_BODY], ids=name_of)
async def test_a_listing_that_keeps_failing_stops_the_pass_with_a_reason(obs, fault):
    obs.fill(3)
    obs.emulator.intercept = when(is_listing, fault)
    with pytest.raises(BucketError) as stopped:
        await run_pass(obs.policy(), transport=IMPATIENT)
    assert stopped.value.reason in ("ConnectionLost", "Timeout", "MalformedReply", "OversizedReply")
    assert not obs.sent("HEAD")


async def test_an_oversized_reply_is_cut_off(obs):
    obs.emulator.intercept = faults.endless_body
    with pytest.raises(BucketError, match="over the limit"):
        await run_pass(obs.policy())


@pytest.mark.parametrize(
    "page",
    [
        "<IsTruncated>true</IsTruncated><NextMarker>a</NextMarker>",
        "<IsTruncated>true</IsTruncated>",
        "<IsTruncated>true</IsTruncated><NextMarker>{n}</NextMarker>",
        "<IsTruncated>true</IsTruncated><NextMarker>{n}</NextMarker>"
        "<Contents><Key>a</Key><Size>1</Size></Contents>",
        "<Contents><Key>a</Key><Size>1</Size></Contents>",
    ],
)
async def test_a_listing_that_would_never_end_or_ends_unsaid_stops_the_pass(obs, page):
    async def list_forever(request, _):
        return web.Response(
            text=f"<ListBucketResult>{page.format(n=len(obs.emulator.requests))}</ListBucketResult>"
        )

    obs.emulator.intercept = when(is_listing, list_forever)
    with pytest.raises(BucketError) as stopped:
        await run_pass(obs.policy())
    assert stopped.value.reason in ("ListingStuck", "MalformedReply")


async def test_a_write_whose_reply_is_lost_is_not_sent_again(obs):
    obs.bucket.put("k")
    obs.emulator.intercept = when(is_write, faults.lose_reply)
    assert (await run_pass(obs.policy())).counts == counts(corrected=1)
    assert len(obs.emulator.writes) == 1


async def test_a_retry_starts_again_from_the_read(obs):
    stored = obs.bucket.put("k", metadata={"a": "1"})

    async def fail_while_another_edits(request, proceed):
        stored.metadata["a"] = "2"
        raise ConnectionError

    obs.emulator.intercept = when(is_write, fail_while_another_edits, times=1)
    assert (await run_pass(obs.policy())).counts == counts(corrected=1)
    assert [seen.method for seen in obs.emulator.requests] == [
        "GET",
        "HEAD",
        "PUT",
        "HEAD",
        "PUT",
        "HEAD",
    ]
    assert obs.bucket.get("k").metadata == {"a": "2"}


async def test_one_bad_object_is_tried_a_bounded_number_of_times_and_stops_nothing(obs):
    bad, *_ = obs.fill(20)
    obs.emulator.intercept = when(lambda r: is_write(r) and r["key"] == bad, faults.status(500))
    assert (await run_pass(obs.policy())).counts == counts(corrected=19, failed=1)
    assert obs.emulator.intercept.count == MAX_ATTEMPTS


async def test_a_write_that_cannot_be_verified_is_not_reported_as_corrected(obs):
    obs.bucket.put("k")
    obs.emulator.intercept = when(
        lambda r: r.method == "HEAD" and obs.emulator.writes, faults.status(500)
    )
    result = (await run_pass(obs.policy())).results["k"]
    assert result.outcome == "failed"
    assert "cannot be verified" in result.message


async def test_a_pass_in_which_everything_fails_gives_up_early(obs):
    obs.fill(3000)
    obs.deny("obs:object:ModifyObjectMetaData")
    with pytest.raises(BucketError, match=r"gave up.*ModifyObjectMetaData"):
        await run_pass(obs.policy())
    assert len(obs.emulator.writes) <= MAX_FAILURES_IN_A_ROW + 64


async def test_a_forbidden_folder_amid_good_objects_does_not_stop_the_pass(obs):
    for prefix, count in (("a/", 5), ("b/", 150), ("c/", 5)):
        obs.fill(count, prefix)
    forbid = faults.status(403, x_obs_error_code="AccessDenied")
    obs.emulator.intercept = when(lambda r: (r["key"] or "").startswith("b/"), forbid)
    assert (await run_pass(obs.policy(limits={"concurrency": 4}))).counts == counts(
        corrected=10, failed=150
    )


@pytest.mark.parametrize("method", ["HEAD", "PUT"])
async def test_an_object_deleted_after_the_listing_is_no_failure(obs, method):
    obs.bucket.put("k")
    obs.emulator.intercept = when(
        lambda r: r.method == method, meanwhile(lambda: obs.bucket.delete("k"))
    )
    assert (await run_pass(obs.policy())).counts == counts()


async def test_an_upload_between_the_read_and_the_write_is_reported(obs):
    obs.bucket.put("k", b"old")
    obs.emulator.intercept = when(is_write, meanwhile(lambda: obs.bucket.put("k", b"new")))
    assert (await run_pass(obs.policy())).reasons() == {"k": ("failed", "ConcurrentUpload")}


@pytest.mark.parametrize("body", [b"new", b"old"])
@pytest.mark.parametrize("old_version_is_editable", [False, True])
async def test_on_a_versioned_bucket_that_upload_is_not_touched(obs, old_version_is_editable, body):
    obs.emulator.quirks, obs.bucket.versioned = (
        Quirks(old_version_is_editable=old_version_is_editable),
        True,
    )
    obs.bucket.put("k", b"old", metadata={"of": "old"})
    upload = meanwhile(lambda: obs.bucket.put("k", body, metadata={"of": "new"}))
    obs.emulator.intercept = when(is_write, upload)
    assert (await run_pass(obs.policy())).reasons() == {"k": ("failed", "ConcurrentUpload")}
    assert (obs.bucket.get("k").headers, obs.bucket.get("k").metadata) == ({}, {"of": "new"})


async def test_a_write_without_effect_is_not_repeated_until_the_object_changes(obs):
    obs.bucket.put("k", b"1")
    obs.emulator.intercept = when(is_write, faults.status(200))
    memory = Memory()
    for _ in range(3):
        assert (await run_pass(obs.policy(), memory=memory)).reasons() == {
            "k": ("failed", "NotConverging")
        }
    assert len(obs.emulator.writes) == 1
    obs.bucket.put("k", b"2")
    await run_pass(obs.policy(), memory=memory)
    assert len(obs.emulator.writes) == 2


async def test_a_store_that_drops_other_fields_is_caught_and_the_pass_stalls(obs):
    obs.fill(50, headers={"content-language": "de"})
    obs.emulator.intercept = faults.careless_writes(obs)
    with pytest.raises(SpecError, match=r"contentLanguage \(was 'de'\)"):
        await run_pass(obs.policy())
    assert len(obs.emulator.writes) == 1


@pytest.mark.parametrize("quirks", [Quirks(), Quirks(head_errors_lack_code=True)])
@pytest.mark.parametrize("secret_follows", [True, False])
async def test_credentials_rotated_during_a_pass(obs, secret_follows, quirks):
    obs.emulator.quirks = quirks
    obs.fill(200)
    secret = dict(obs.env)

    def rotate():
        obs.emulator.accounts = {"NEW": Account("new-secret")}
        if secret_follows:
            secret.update(OBS_ACCESS_KEY_ID="NEW", OBS_SECRET_ACCESS_KEY="new-secret")

    async def read_secret():
        return Credentials(secret, "the Secret")

    obs.emulator.intercept = when(lambda r: r["key"] == "k000100", meanwhile(rotate), times=1)
    if secret_follows:
        assert (await run_pass(obs.policy(), read_secret)).counts == counts(corrected=200)
    else:
        with pytest.raises(CredentialsError, match="InvalidAccessKeyId"):
            await run_pass(obs.policy(), read_secret)
    assert ACCESS_KEY not in obs.emulator.accounts


class Traffic:
    """Notes how many requests are in flight as each arrives, and throttles while told to."""

    def __init__(self, throttles=lambda traffic, key: False):
        self.in_flight, self.levels, self._throttles = 0, [], throttles

    async def __call__(self, request, proceed):
        self.in_flight += 1
        self.levels.append(self.in_flight)
        try:
            is_refused = self._throttles(self, request["key"])
            await asyncio.sleep(0.02)
            return web.Response(status=503) if is_refused else await proceed()
        finally:
            self.in_flight -= 1


async def test_concurrency_is_a_ceiling_for_the_listing_and_the_journal_too(obs):
    obs.fill(200)
    obs.emulator.page_size, obs.emulator.intercept = 20, (traffic := Traffic())
    await run_pass(obs.policy(limits={"concurrency": 5}, journal={"prefix": "a-journal"}))
    assert max(traffic.levels) == 5


async def test_throttling_lowers_the_concurrency_which_then_recovers(obs):
    obs.fill(1200)
    refusals = Counter()

    def throttles(traffic, key):
        is_over = len(traffic.levels) < 400 and traffic.in_flight > 3
        refusals[key] += is_over
        return is_over and refusals[key] < MAX_ATTEMPTS  # Chance alone can hit one key each time.

    obs.emulator.intercept = traffic = Traffic(throttles)
    report = await run_pass(obs.policy(mode="Audit", limits={"concurrency": 24}))
    assert report.counts == counts(drifted=1200)
    assert statistics.median(traffic.levels[200:400]) <= 5
    assert max(traffic.levels[400:]) >= 16


@pytest.mark.parametrize("status", [429, 498, 503])
async def test_a_refusal_slows_the_pace_if_its_request_was_sent_since_the_last_cut(status):
    pacer = Pacer(Limits(concurrency=24), RequestShare(100))
    for sent_seconds_ago, concurrency in [(0, 12), (60, 12), (0, 6), (0, 3)]:
        await pacer.enter()
        pacer.leave("HEAD", status, sent_seconds_ago)
        assert pacer.concurrency() == concurrency


# The next two bound a time from below only, which no slow machine can fail.
async def test_requests_per_second_is_a_ceiling(obs):
    obs.fill(10)
    started = time.monotonic()
    await run_pass(obs.policy(limits={"requestsPerSecond": 50}))
    assert len(obs.emulator.requests) - 1 <= 50 * (time.monotonic() - started + 0.01)


async def test_retry_after_is_waited_out(obs):
    obs.emulator.intercept = when(is_listing, faults.status(429, retry_after="1"), times=1)
    started = time.monotonic()
    await run_pass(obs.policy())
    assert time.monotonic() - started >= 0.99


async def test_max_changes_rolls_out_in_steps(obs):
    obs.fill(25)
    policy = obs.policy(limits={"maxChanges": 10})
    assert (await run_pass(policy)).counts == counts(corrected=10, drifted=15)
    assert len(obs.emulator.writes) == 10
    assert (await run_pass(policy)).counts == counts(inSync=10, corrected=10, drifted=5)
    assert (await run_pass(obs.policy(limits={"maxChanges": 0}))).counts == counts(
        inSync=20, drifted=5
    )


async def test_an_object_that_grows_into_a_rule_after_the_listing_keeps_its_tags(obs):
    obs.bucket.put("k", b"1")
    upload = meanwhile(lambda: obs.bucket.put("k", b"larger", tags={"own": "1"}))
    obs.emulator.intercept = when(lambda request: request.method == "HEAD", upload, times=1)
    rules = [CACHED, {"match": {"minSize": 2}, "set": {"tags": {"large": "1"}}}]
    assert (await run_pass(obs.policy(*rules))).counts == counts(corrected=1)
    assert obs.bucket.get("k").tags == {"own": "1", "large": "1"}


async def test_refused_and_skipped_objects_do_not_use_up_max_changes(obs):
    obs.fill(3, "a-denied/")
    obs.fill(3, "b-archived/", storage_class="COLD")
    obs.fill(10, "c/")
    forbid = faults.status(403, x_obs_error_code="AccessDenied")
    obs.emulator.intercept = when(lambda r: is_write(r) and r["key"].startswith("a-"), forbid)
    outcomes = (await run_pass(obs.policy(limits={"maxChanges": 3}))).counts
    assert (outcomes["corrected"], outcomes["selected"]) == (3, 16)
    assert sum(seen.status == 200 for seen in obs.emulator.writes) == 3
