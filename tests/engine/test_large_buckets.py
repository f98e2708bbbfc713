"""What a pass costs, counted in requests."""

import asyncio
import contextlib
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from objmeta.engine.memory import Memory, ObjectCache
from objmeta.engine.pacing import RequestShare
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.shards import Shard
from objmeta.policy.models import Limits
from objmeta.stores.protocol import Entry
from tests.support.engine import claim_of, open_runtime, run_claim, run_pass, source_of
from tests.support.manifests import CACHED, counts

IN_SYNC = {"headers": {"cache-control": "max-age=60"}}
TEN_MINUTES, DAY = 600, 86400


async def routine_pass(obs, memory, policy=None, gap=TEN_MINUTES):
    obs.emulator.requests.clear()
    memory.verified.rotate(gap, DAY)
    return await run_pass(policy or obs.policy(), memory=memory)


def read_keys(obs):
    return {seen.key for seen in obs.sent("HEAD")}


async def test_a_routine_pass_reads_the_new_the_changed_and_a_thousand_more(obs):
    keys = obs.fill(3000, **IN_SYNC)
    obs.bucket.put("archived", storage_class="COLD")
    memory = Memory()
    await run_pass(obs.policy(), memory=memory)
    long_ago = datetime(2001, 1, 1, tzinfo=UTC)
    obs.bucket.put("new", last_modified=long_ago)
    obs.bucket.put(keys[7], b"overwritten", last_modified=long_ago)
    obs.bucket.delete(keys[8])

    report = await routine_pass(obs, memory)

    assert report.counts == counts(inSync=2998, corrected=2, skipped=1)
    assert {"new", keys[7]} <= read_keys(obs)
    assert 1000 <= len(read_keys(obs)) <= 1020
    assert len(memory.verified) == 3001


async def test_an_edit_that_the_listing_hides_is_found_by_the_rotation(obs):
    keys, memory = obs.fill(2500, **IN_SYNC), Memory()
    await run_pass(obs.policy(), memory=memory)
    for key in keys[::100]:
        obs.bucket.get(key).headers.clear()
    corrected = [(await routine_pass(obs, memory)).counts["corrected"] for _ in range(3)]
    assert (corrected[0] < 25, sum(corrected)) == (True, 25)


async def test_a_small_bucket_is_read_whole_every_time(obs):
    keys, memory = obs.fill(50, **IN_SYNC), Memory()
    await run_pass(obs.policy(), memory=memory)
    await routine_pass(obs, memory)
    assert read_keys(obs) == set(keys)


async def test_on_a_million_objects_a_routine_pass_costs_under_one_percent():
    verified = ObjectCache()
    for number in range(1_000_000):
        verified.add(Entry(f"k{number}", 1, ""))
    await verified.end_pass()
    listings = 1000

    verified.rotate(TEN_MINUTES + 60, DAY)

    assert 1_000_000 - len(verified) + listings <= 0.01 * (1_000_000 + listings)


@pytest.mark.parametrize("gap", [3600, 7 * 3600, 13 * 3600, 2 * DAY])
async def test_the_rotation_covers_everything_within_the_full_scan_interval(gap):
    verified = ObjectCache()
    for number in range(50_000):
        verified.add(Entry(f"k{number}", 1, ""))
    for _ in range(max(1, DAY // gap)):
        verified.rotate(gap, DAY)
    assert len(verified) == 0


async def test_the_listing_is_narrowed_by_the_globs(obs):
    for prefix in ("a/", "css/", "js/", "z/"):
        obs.fill(3, prefix)
    report = await run_pass(obs.policy(CACHED | {"match": {"include": ["{js,css}/**"]}}))
    assert report.counts == counts(corrected=6)
    assert [seen.query["prefix"] for seen in obs.sent("GET")] == ["css/", "js/"]


async def test_the_listing_runs_ahead_of_the_workers_but_not_far(obs):
    obs.fill(200)
    obs.emulator.page_size = 10
    hold = obs.hold(lambda request: request.method == "HEAD")
    running = asyncio.create_task(run_pass(obs.policy(limits={"concurrency": 16})))
    while len(obs.sent("HEAD")) < 16:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    assert 3 <= len(obs.sent("GET")) <= 4
    hold.released.set()
    assert (await running).counts == counts(corrected=200)


async def test_a_checkpoint_stays_behind_the_slowest_object_and_resuming_skips_nothing(obs):
    obs.fill(250, "a/")
    obs.fill(250, "b/")
    policy = obs.policy(CACHED | {"match": {"include": ["{a,b}/**"]}})
    hold = obs.hold(lambda request: request["key"] == "b/000150")
    async with open_runtime() as runtime:
        first = Pass(claim_of(policy), source_of(obs.env), runtime, PassOptions())
        running = asyncio.create_task(first.run())
        while first.tally().counts.total() < 499:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        running.cancel()
        await asyncio.wait([running])
    checkpoint = first.checkpoint()
    assert (checkpoint.key, checkpoint.tally.counts.total()) == ("b/000099", 350)

    hold.released.set()
    obs.emulator.requests.clear()
    report = await run_pass(policy, resume_from=checkpoint)
    assert report.counts == counts(corrected=351, inSync=149)
    assert (min(read_keys(obs)), obs.cache_controls()) == ("b/000100", {"max-age=60"})


async def test_shards_are_disjoint_and_cover_everything(obs):
    keys = obs.fill(90)
    shares = [
        set((await run_pass(obs.policy(), shard=Shard(n, 3), dry_run=True)).results)
        for n in range(3)
    ]
    assert sorted(key for share in shares for key in share) == keys
    assert all(shares)


def test_a_keys_shard_is_the_same_in_every_release():
    assert [next(n for n in range(4) if Shard(n, 4).owns(key)) for key in ("a", "b", "é/c")] == [
        3,
        1,
        0,
    ]


@given(st.integers(1, 64), st.integers(0, 1000), st.integers(64, 1024))
def test_the_shards_limits_add_up_to_the_policys(total, changes, concurrency):
    limits = Limits.model_validate(
        {"maxChanges": changes, "concurrency": concurrency, "requestsPerSecond": 10}
    )
    shares = [Shard(number, total).share_of(limits) for number in range(total)]
    assert sum(share.max_changes for share in shares) == changes
    assert sum(share.concurrency for share in shares) <= concurrency
    assert sum(share.requests_per_second for share in shares) == pytest.approx(10)


async def test_a_pass_whose_store_hangs_cannot_sit_on_the_budget(obs):
    obs.fill(100, "stuck/")
    obs.fill(20, "small/")
    hold = obs.hold(lambda request: (request["key"] or "").startswith("stuck/"))
    async with open_runtime() as runtime:
        runtime.budget = RequestShare(8)
        stuck = asyncio.create_task(
            run_claim(claim_of(obs.policy(selector={"prefix": "stuck/"})), runtime)
        )
        await asyncio.to_thread(hold.reached.wait)
        small = await run_claim(claim_of(obs.policy(selector={"prefix": "small/"})), runtime)
        assert small.counts == counts(corrected=20)
        assert sum(key.startswith("stuck/") for key in read_keys(obs)) <= 8
        hold.released.set()
        await stuck


async def test_a_routine_pass_counts_for_each_rule_what_it_does_not_read(obs):
    obs.fill(1200)
    obs.bucket.put("own", headers={"cache-control": "private"})
    default = {"match": {"where": {"cacheControl": ""}}, "set": {"cacheControl": "max-age=60"}}
    claim = claim_of(obs.policy(default, {"match": {"regex": "0$"}, "remove": ["expires"]}))
    options = PassOptions(memory=Memory())
    async with open_runtime() as runtime:
        for _ in range(2):
            obs.emulator.requests.clear()
            tally = await Pass(claim, source_of(obs.env), runtime, options).run()
            assert tally.usage.counts() == [1201, 120]
    assert (obs.sent("HEAD"), obs.cache_controls()) == ([], {"max-age=60", "private"})


async def test_a_journal_in_the_bucket_costs_the_listing_one_page(obs):
    obs.emulator.page_size = 10
    for prefix, count in (("a/", 5), ("j/", 500), ("z/", 5)):
        obs.fill(count, prefix, **IN_SYNC)
    assert (await run_pass(obs.policy(journal={"prefix": "j"}))).counts == counts(inSync=10)
    assert len(obs.sent("GET")) == 2


async def test_what_waits_for_max_changes_is_not_read_again_until_it_may_be_changed(obs):
    obs.fill(1500)
    policy, memory = obs.policy(limits={"maxChanges": 5, "concurrency": 1}), Memory()
    await run_pass(policy, memory=memory)
    obs.emulator.requests.clear()
    report = await run_pass(policy, memory=memory)
    assert report.counts == counts(inSync=5, corrected=5, drifted=1490)
    assert len(read_keys(obs)) <= 5 + 1  # and one that was next in line


async def test_many_passes_at_once_ask_for_smaller_pages(obs):
    async with open_runtime() as runtime:
        with contextlib.ExitStack() as others:
            for _ in range(399):
                others.enter_context(runtime.budget.joined())
            await run_claim(claim_of(obs.policy()), runtime)
        await run_claim(claim_of(obs.policy()), runtime)
    assert [seen.query["max-keys"] for seen in obs.sent("GET")] == ["80", "1000"]
