"""Repeated writes to one object slow down, whoever causes them, and end when the cause does."""

import asyncio
from itertools import pairwise

import pytest

from tests.simulation.clock import in_the_world, now
from tests.simulation.world import WEBHOOK, story

PRIVATE = {"set": {"cacheControl": "private"}}
IN_SYNC = ("True", "Succeeded")


async def fight(world, undo, seconds):
    """Another writer undoes the correction and notifies, ten times a second."""
    end = now() + seconds
    while now() < end:
        if "cacheControl" in world.store.fields("k"):
            await asyncio.sleep(0.3)  # Or else the write would seem to have had no effect.
            undo("k", headers={"content-language": "de"})
        await world.notify("p", ["k"])
        await asyncio.sleep(0.1)


def pauses(world):
    times = [request.at for request in world.store.sent("PUT")]
    return [round(later - earlier) for earlier, later in pairwise(times)]


@pytest.mark.parametrize("has_conflict", [False, True])
@story
async def test_the_pause_doubles_up_to_the_interval_and_no_notification_shortens_it(
    world, has_conflict
):
    if has_conflict:
        world.apply("elder", {"set": {"contentLanguage": "de"}}, interval="24h")
    rule = {"set": {"cacheControl": "private", "contentLanguage": "en" if has_conflict else "de"}}
    world.apply("p", rule, interval="100s", **WEBHOOK)
    await world.passes("p")
    world.upload("k", {"content-language": "de"})
    await fight(world, world.tamper, 400)
    assert pauses(world)[1:] == pytest.approx([2, 4, 8, 16, 32, 64, 100, 100], abs=1)
    assert world.condition("p", "InSync") == ("False", "ObjectsSkipped")
    await world.until(lambda: world.values("cacheControl") == ["private"], 101)


@story
async def test_each_deploy_of_the_same_bytes_is_corrected_at_once(world):
    world.upload("k")
    world.apply("p", PRIVATE, interval="24h", **WEBHOOK)
    await world.passes("p")
    for _ in range(20):
        await asyncio.sleep(61)
        world.tamper("k", headers={})
        await world.notify("p", ["k"])
        await world.until(lambda: world.values("cacheControl") == ["private"], 1)


@story
async def test_new_content_is_corrected_at_once_a_hundred_times_in_a_row(world):
    world.apply("p", PRIVATE, interval="24h", **WEBHOOK)
    await world.passes("p")
    world.upload("k")
    await fight(world, world.upload, 400)
    assert max(pauses(world)[:99]) <= 1
    assert pauses(world)[99:105] == pytest.approx([2, 4, 8, 16, 32, 64], abs=1)


@story
async def test_its_own_notifications_do_not_hurry_an_edit_that_keeps_failing(world):
    """Each try writes a tag and takes it back, and the store announces both."""

    def refuse_and_announce(request):
        if request.call.endswith("tagging") and request.call != "GET tagging":
            in_the_world(world.notify("p", ["k"]))
        return request.call == "PUT metadata" and 403

    # No order of the two calls is safe, so the first has to be taken back.
    swap = {"tags": {"a": "$(metadata.a)", "done": "1"}, "metadata": {"a": "$(tags.a)"}}
    world.apply("p", {"match": {"where": {"tags.done": ""}}, "set": swap}, **WEBHOOK)
    await world.passes("p")
    world.store.faults.append(refuse_and_announce)
    world.upload("k", tags={"a": "1"}, metadata={"a": "2"})
    await world.notify("p", ["k"])
    await asyncio.sleep(32)
    assert 3 <= len(world.store.sent("PUT metadata")) <= 6
    assert len(world.store.sent("PUT tagging")) == 2 * len(world.store.sent("PUT metadata"))
    assert world.condition("p", "InSync") == ("False", "ObjectsFailed")

    world.store.faults.clear()
    await world.until(lambda: world.condition("p", "InSync") == IN_SYNC, 70)
    assert (world.values("tags.a"), world.values("metadata.a")) == (["2"], ["1"])


@story
async def test_two_policies_whose_edits_have_no_effect_each_try_once(world):
    """Each write still makes a new version, as on SeaweedFS."""
    world.store.bucket.versioned = True
    world.upload("k")
    world.store.faults.append(
        lambda request: request.call.startswith("PUT metadata") and "no effect"
    )
    world.apply("a", PRIVATE)
    world.apply("b", {"set": {"contentLanguage": "de"}})
    await asyncio.sleep(2000)
    assert sorted(request.policy for request in world.store.sent("PUT")) == ["a", "b"]
