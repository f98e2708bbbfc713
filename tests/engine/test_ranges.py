"""Listing side by side, between boundaries."""

import asyncio
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.engine import listing, ranges
from objmeta.engine.memory import Memory
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.shards import Shard
from objmeta.policy.fields import to_bytes
from objmeta.stores.errors import BucketError
from objmeta.stores.protocol import Entry, Page
from tests.support.engine import claim_of, open_runtime, run_claim, source_of
from tests.support.manifests import counts

KEYS = st.sets(
    st.text(["a", "b", "/", "-", "\x01", "é", "😀", "\udcff"], min_size=1, max_size=3), max_size=60
)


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


@settings(max_examples=150)
@given(
    st.lists(st.tuples(KEYS, KEYS, st.sampled_from(["", "", "a/", "b"])), min_size=2, max_size=4),
    st.sampled_from([[""], ["a"], ["a-", "a/", "é"]]),
    st.integers(1, 5),
    st.integers(1, 6),
)
def test_whatever_changes_between_passes_each_key_is_listed_once(history, prefixes, lanes, width):
    bucket, boundaries = Bucket(), ranges.Boundaries()
    for uploaded, deleted, after in history:
        bucket.keys = (bucket.keys | uploaded) - deleted
        with mock.patch.object(ranges, "KEYS_A_RANGE", width):
            listed = asyncio.run(bucket.listed(boundaries, lanes, prefixes, after))
        wanted = (k for k in bucket.keys if k.startswith(tuple(prefixes)))
        assert listed == sorted((k for k in wanted if to_bytes(k) > to_bytes(after)), key=to_bytes)


@given(KEYS, KEYS, st.integers(2, 6))
def test_a_jobs_ranges_share_out_every_key_even_those_that_come_later(keys, later, pods):
    cutter = ranges.Cutter()
    for key in sorted(keys, key=to_bytes):
        cutter.add(key)
    if not (cuts := cutter.cuts(pods)):
        assert sum(map(str.isprintable, keys)) < pods
        return
    bucket, listed = Bucket(keys | later), []
    for number in range(pods):
        after, until = Shard(number, pods).range_in(cuts)
        listed += asyncio.run(bucket.listed(ranges.Boundaries(), after=after, until=until))
    assert listed == sorted(bucket.keys, key=to_bytes)


def test_cuts_are_even():
    cutter = ranges.Cutter()
    for number in range(100_000):
        cutter.add(f"{number:06}")
    assert [int(cut) for cut in cutter.cuts(4)] == pytest.approx([25_000, 50_000, 75_000], abs=200)


async def test_a_store_that_sorts_otherwise_is_listed_in_one_piece(monkeypatch):
    monkeypatch.setattr(ranges, "KEYS_A_RANGE", 2)
    bucket, boundaries = Bucket("aBcDeFgH", order=str.lower), ranges.Boundaries()
    assert [await bucket.listed(boundaries) for _ in range(2)] == [list("aBcDeFgH")] * 2


async def test_ranges_are_fetched_together_within_the_limits_and_a_fifth_more_requests(
    obs, monkeypatch
):
    monkeypatch.setattr(ranges, "KEYS_A_RANGE", 49)
    obs.emulator.page_size, at_once, peak = 10, 0, 0
    obs.fill(1000, headers={"cache-control": "max-age=60"})

    async def slowly(request, proceed):
        nonlocal at_once, peak
        if request.method == "GET":
            at_once += 1
            peak = max(peak, at_once)
            await asyncio.sleep(0.02)
            at_once -= 1
        return await proceed()

    obs.emulator.intercept = slowly
    claim, memory = claim_of(obs.policy(limits={"concurrency": 5})), Memory()
    async with open_runtime() as runtime:
        await run_claim(claim, runtime, memory=memory)
        assert (len(obs.sent("GET")), peak) == (100, 1)
        for number in range(0, 1000, 10):
            obs.bucket.put(f"k{number:06}-new")
        report = await run_claim(claim, runtime, memory=memory)
    assert report.counts == counts(inSync=1000, corrected=100)
    assert 2 < peak <= 5
    assert len(obs.sent("GET")) - 100 <= 1.2 * 110


async def test_a_range_that_fails_holds_the_checkpoint_before_it(obs, monkeypatch):
    monkeypatch.setattr(ranges, "KEYS_A_RANGE", 10)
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
