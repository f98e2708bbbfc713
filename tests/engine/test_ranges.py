"""Listing side by side, between boundaries."""

import asyncio
import zlib
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.engine import listing
from objmeta.engine.listing.ranges import Boundaries
from objmeta.engine.memory import Memory
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.shards import Cutter, Shard
from objmeta.policy.fields import to_bytes
from objmeta.policy.status import CacheSnapshot
from objmeta.stores.errors import BucketError
from objmeta.stores.protocol import Entry, Page
from tests.support.engine import claim_of, open_runtime, run_claim, source_of
from tests.support.manifests import counts
from tests.support.waiting import eventually

WIDTH = "objmeta.engine.listing.ranges.KEYS_A_RANGE"
KEYS = st.sets(
    st.text(["a", "b", "/", "-", "\x01", "é", "😀", "\udcff"], min_size=1, max_size=3), max_size=60
)
OTHER_ORDERS = [
    lambda key: to_bytes(key).split(b"/"),
    lambda key: [-byte for byte in to_bytes(key)],
    lambda key: [zlib.crc32(to_bytes(key))],
]


class Bucket:
    """Stands for a connection and its store."""

    page_size = 3

    def __init__(self, keys=(), order=to_bytes):
        self.keys, self._order = set(keys), order

    async def call(self, operation):
        return await operation(SimpleNamespace(list=self._list))

    async def _list(self, prefix, after, token, limit):
        await asyncio.sleep(0)
        start = self._order(token or after)
        keys = sorted((k for k in self.keys if k.startswith(prefix)), key=self._order)
        keys = [key for key in keys if self._order(key) > start]
        return Page([*map(Entry, keys[:limit])], keys[limit - 1] if keys[limit:] else None)

    async def listed(self, boundaries, lanes=4, prefixes=("",), after="", until=None):
        def list_range(start, end):
            return listing.pages(self, prefixes, start, None, end or until)

        pages = boundaries.pages(list_range, lambda: lanes, after)
        return [entry.key async for page in pages for entry in page]


class Overlap:
    """Slows the emulator's listings, and counts how many are under way together."""

    def __init__(self):
        self._at_once = self.peak = 0

    async def __call__(self, request, proceed):
        if request.method == "GET":
            self._at_once += 1
            self.peak = max(self.peak, self._at_once)
            await asyncio.sleep(0.02)
            self._at_once -= 1
        return await proceed()


@settings(max_examples=150)
@given(
    st.lists(st.tuples(KEYS, KEYS, st.sampled_from(["", "", "a/", "b"])), min_size=2, max_size=4),
    st.sampled_from([[""], ["a"], ["a-", "a/", "é"]]),
    st.integers(1, 5),
    st.integers(1, 6),
)
def test_whatever_changes_between_passes_each_key_is_listed_once(history, prefixes, lanes, width):
    bucket, boundaries = Bucket(), Boundaries()
    for uploaded, deleted, after in history:
        bucket.keys = (bucket.keys | uploaded) - deleted
        with mock.patch(WIDTH, width):
            listed = asyncio.run(bucket.listed(boundaries, lanes, prefixes, after))
        wanted = (k for k in bucket.keys if k.startswith(tuple(prefixes)))
        assert listed == sorted((k for k in wanted if to_bytes(k) > to_bytes(after)), key=to_bytes)


@given(KEYS, KEYS, KEYS, st.integers(1, 5), st.integers(1, 6))
def test_a_sweep_from_any_landmarks_meets_each_key_once(keys, landmarks, later, lanes, width):
    bucket, met, until = Bucket(keys), [], max(keys, default="")
    boundaries = Boundaries(landmarks)

    def list_range(start, end):
        return listing.pages(bucket, [""], start, None, end)

    with mock.patch(WIDTH, width):
        asyncio.run(boundaries.sweep(list_range, lambda: lanes, until, met.extend))
        bucket.keys |= later
        assert asyncio.run(bucket.listed(boundaries)) == sorted(bucket.keys, key=to_bytes)
    assert sorted(entry.key for entry in met) == sorted(
        key for key in keys if to_bytes(key) <= to_bytes(until)
    )


@given(KEYS, KEYS, st.integers(2, 6))
def test_a_jobs_ranges_share_out_every_key_even_those_that_come_later(keys, later, pods):
    cutter = Cutter()
    for key in sorted(keys, key=to_bytes):
        cutter.add(key)
    if not (cuts := cutter.cuts(pods)):
        assert sum(map(str.isprintable, keys)) < pods
        return
    bucket, listed = Bucket(keys | later), []
    for number in range(pods):
        after, until = Shard(number, pods).range_in(cuts)
        listed += asyncio.run(bucket.listed(Boundaries(), after=after, until=until))
    assert listed == sorted(bucket.keys, key=to_bytes)


def test_cuts_are_even():
    cutter = Cutter()
    for number in range(100_000):
        cutter.add(f"{number:06}")
    assert [int(cut) for cut in cutter.cuts(4)] == pytest.approx([25_000, 50_000, 75_000], abs=200)


@settings(max_examples=150)
@given(KEYS, KEYS, KEYS, st.sampled_from(OTHER_ORDERS), st.integers(1, 4))
def test_in_whatever_order_a_store_lists_no_key_falls_between_ranges(
    keys, marks, gone, order, size
):
    bucket = Bucket((keys | marks) - gone, order=lambda key: order(key) if key else [])
    bucket.page_size = size
    assert set(asyncio.run(bucket.listed(Boundaries(marks)))) == bucket.keys


async def test_a_store_that_sorts_otherwise_is_listed_in_one_piece(monkeypatch):
    monkeypatch.setattr(WIDTH, 2)
    bucket, boundaries = Bucket("aBcDeFgH", order=str.lower), Boundaries()
    assert [await bucket.listed(boundaries) for _ in range(2)] == [list("aBcDeFgH")] * 2


async def test_ranges_are_fetched_together_within_the_limits_and_a_fifth_more_requests(
    obs, monkeypatch
):
    monkeypatch.setattr(WIDTH, 49)
    obs.emulator.page_size, listings = 10, Overlap()
    obs.fill(1000, headers={"cache-control": "max-age=60"})

    obs.emulator.intercept = listings
    claim, memory = claim_of(obs.policy(limits={"concurrency": 5})), Memory()
    async with open_runtime() as runtime:
        await run_claim(claim, runtime, memory=memory)
        assert (len(obs.sent("GET")), listings.peak) == (100, 1)
        for number in range(0, 1000, 10):
            obs.bucket.put(f"k{number:06}-new")
        report = await run_claim(claim, runtime, memory=memory)
    assert report.counts == counts(inSync=1000, corrected=100)
    assert 2 < listings.peak <= 5
    assert len(obs.sent("GET")) - 100 <= 1.2 * 110


async def test_a_range_that_fails_holds_the_checkpoint_before_it(obs, monkeypatch):
    monkeypatch.setattr(WIDTH, 10)
    keys, memory = obs.fill(50), Memory()

    async def failing(request, proceed):
        if request.query.get("marker") == keys[29]:
            raise ConnectionError
        return await proceed()

    async with open_runtime() as runtime:
        await run_claim(claim := claim_of(obs.policy()), runtime, memory=memory)
        obs.emulator.intercept = failing
        second = Pass(claim, source_of(obs.env), runtime, PassOptions(memory=memory))
        with pytest.raises(BucketError, match="cannot list"):
            await second.run()
    assert (second.checkpoint().key, second.tally().counts.total()) == (keys[29], 30)


@pytest.mark.parametrize("cut_short", [False, True])
async def test_after_a_restart_no_listing_goes_page_after_page(obs, monkeypatch, cut_short):
    monkeypatch.setattr(WIDTH, 49)
    obs.emulator.page_size, listings = 10, Overlap()
    keys = obs.fill(1500, headers={"cache-control": "max-age=60"})
    claim, before, after = claim_of(obs.policy()), Memory(), Memory()
    async with open_runtime() as runtime:
        hold = obs.hold(lambda request: cut_short and request.query.get("marker") == keys[1299])
        first = Pass(claim, source_of(obs.env), runtime, PassOptions(memory=before))
        running = asyncio.create_task(first.run())
        await asyncio.to_thread(eventually, lambda: len(before.verified) == 1500 - 200 * cut_short)
        after.restore(CacheSnapshot.model_validate_json(before.ledger().model_dump_json()))
        hold.released.set()
        await running

        obs.emulator.intercept = listings
        obs.emulator.requests.clear()
        await Pass(claim, source_of(obs.env), runtime, PassOptions(memory=after)).recover()
        assert listings.peak > 6
        assert len(obs.sent("GET")) <= 1.2 * 150
        assert len(after.boundaries.keys) >= 1300 // 49 - 1
        report = await run_claim(claim, runtime, memory=after)
    assert (report.counts, len(obs.sent("HEAD"))) == (counts(inSync=1500), 200 * cut_short)
