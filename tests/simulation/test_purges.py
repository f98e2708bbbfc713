"""The operator never loses a purge that is owed, and Served says what a reader gets."""

import asyncio

import pytest

from tests.simulation.cdn import cdn_spec
from tests.simulation.clock import now
from tests.simulation.world import WEBHOOK, story
from tests.support.manifests import secret

PRIVATE, PUBLIC = ({"set": {"cacheControl": value}} for value in ("private", "public"))
FRESH, STALE, FAILED = ("True", "Fresh"), ("False", "Stale"), ("False", "PurgeFailed")
PROVIDERS = pytest.mark.parametrize("provider", ["http", "cloudflare"])


def served(world, site="www"):
    keys = world.store.bucket.index
    return {world.cdn.headers(site, key).get("cache-control") for key in keys}


async def becomes(world, condition, seconds=600):
    await world.until(lambda: world.condition("p", "Served") == condition, seconds)


@PROVIDERS
@pytest.mark.parametrize("parallelism", [1, 3])
@story
async def test_a_pass_purges_what_it_changed_and_no_more(world, provider, parallelism):
    world.fill(60, "right/", headers={"cache-control": "private"})
    world.fill(9, "wrong/")
    world.apply("p", PRIVATE, parallelism=parallelism, **cdn_spec("www", provider))
    await becomes(world, FRESH)
    assert (served(world), world.cdn.paths) == ({"private"}, {"files": 9})
    await asyncio.sleep(30)
    assert "purges" not in world.status("p")["schedule"]
    since = len(world.cdn.requests)
    await world.restart()
    await asyncio.sleep(2000)
    assert (len(world.cdn.requests), world.condition("p", "Served")) == (since, FRESH)


@PROVIDERS
@pytest.mark.parametrize("parallelism", [1, 3])
@pytest.mark.parametrize("writes", [1, 17, 70])
@story
async def test_a_sigkill_in_an_outage_loses_nothing(world, provider, parallelism, writes):
    for folder in ("a/", "b/x/", "c"):
        world.fill(30, folder)
    world.cdn.fault = 503

    async def kill():
        world.kill()
        for pod in world.api.running_pods()[:1]:
            pod.kill()

    world.arm(kill, writes=writes)
    world.apply("p", PRIVATE, parallelism=parallelism, **cdn_spec("www", provider))
    await world.until(lambda: not world.operator)
    world.start()
    await world.passes("p")
    await becomes(world, FAILED)
    assert world.condition("p", "Ready") == ("True", "Succeeded")
    assert world.metric("cdn_stale_urls", "p") > 0
    world.cdn.fault = None
    await becomes(world, FRESH)
    assert (served(world), world.metric("cdn_stale_urls", "p")) == ({"private"}, 0)


@story
async def test_what_is_owed_outlasts_edits_and_goes_to_the_mended_cdn(world):
    world.fill(5)
    world.cdn.sites.add("www")
    world.cdn.fault = 403
    world.apply("p", PRIVATE, **cdn_spec("typo"))
    await world.passes("p")
    await becomes(world, FAILED)
    world.edit("p", suspend=True)
    await asyncio.sleep(5)
    world.cdn.fault, since = None, len(world.cdn.requests)
    await asyncio.sleep(1000)
    assert len(world.cdn.requests) == since
    world.edit("p", suspend=False, rules=[{"set": {"cacheControl": "$(unknown)"}}])
    await world.until(lambda: world.condition("p", "Stalled")[0])
    await world.restart()
    world.edit("p", rules=[PRIVATE], selector={"prefix": "other/"}, **cdn_spec("www"))
    await world.until(lambda: served(world) == {"private"})


@PROVIDERS
@story
async def test_a_purge_that_does_nothing_is_stale_until_one_works(world, provider):
    world.fill(50)
    world.cdn.fault = "ignore"
    world.apply("p", PRIVATE, **WEBHOOK, **cdn_spec("www", provider))
    await becomes(world, STALE)
    assert "/edge/www/k00" in (message := world.message("p", "Served"))
    assert "has cacheControl: none, but the store has private" in message
    await world.until(lambda: world.metric("cdn_stale_urls", "p") >= 20)
    await asyncio.sleep(86400 / 4)
    assert world.cdn.paths["files"] <= 50 + 20
    world.cdn.fault = None
    world.upload("new")
    await world.notify("p", ["new"])
    await asyncio.sleep(30)
    assert world.condition("p", "Served") == STALE  # One fresh key says nothing of the others.
    await becomes(world, FRESH, 3700)
    assert served(world) == {"private"}


@story
async def test_a_request_purges_again_what_was_stale(world):
    world.fill(50)
    world.cdn.fault = "ignore"
    world.apply("p", PRIVATE, **cdn_spec("www"))
    await becomes(world, STALE)
    await asyncio.sleep(3000)
    world.cdn.fault = None
    world.request("p", "mended")
    await becomes(world, FRESH, 30)
    assert served(world) == {"private"}


@story
async def test_a_large_first_pass_costs_a_few_folders_and_few_saves(world):
    for folder in ("a/", "b/"):
        world.fill(600, f"site/{folder}")
    saves, saved = [], world.oracle.saved
    world.oracle.saved = lambda manifest: (saves.append(now()), saved(manifest))
    world.apply("p", PRIVATE, **cdn_spec("www", "cloudflare"))
    await becomes(world, FRESH)
    assert (served(world), world.cdn.paths) == ({"private"}, {"prefixes": 2})
    assert len(saves) < 25


@PROVIDERS
@story
async def test_a_notified_key_does_not_wait_for_a_long_pass(world, provider):
    world.fill(300)
    limits = {"requestsPerSecond": 8}
    world.apply("p", PRIVATE, limits=limits, **WEBHOOK, **cdn_spec("www", provider))
    await world.until(lambda: len(world.store.sent("PUT")) > 3)
    world.upload("z")
    await world.notify("p", ["z"])
    await world.until(lambda: world.cdn.headers("www", "z").get("cache-control"), 30)
    assert world.status("p")["progress"]


@story
async def test_a_stream_of_uploads_past_max_paths_costs_few_folders(world):
    world.apply(
        "p", PRIVATE, interval="1h", **WEBHOOK, **cdn_spec("www", "cloudflare", maxPaths=10)
    )
    await world.passes("p")
    for number in range(200):
        world.upload(key := f"up/{number}")
        await world.notify("p", [key])
        await asyncio.sleep(1)
    await world.until(lambda: served(world) == {"private"})
    assert world.cdn.paths.total() <= 20


@story
async def test_a_deleted_policy_purges_what_it_has_changed(world):
    world.fill(300)
    world.apply("p", PRIVATE, limits={"requestsPerSecond": 8}, **cdn_spec("www", "cloudflare"))
    await world.until(lambda: len(world.store.sent("PUT")) > 5)
    world.delete("p")
    await asyncio.sleep(40)
    keys = world.store.bucket.index
    assert [world.cdn.headers("www", key).get("cache-control") for key in keys] == world.values(
        "cacheControl"
    )


@pytest.mark.parametrize(
    "spec", [{"mode": "Audit"}, {"rules": [{"set": {"tags": {"team": "web"}}}]}], ids=str
)
@story
async def test_an_audit_and_a_change_of_tags_send_nothing(world, spec):
    world.fill(5)
    rules = spec.get("rules", [PRIVATE])
    world.apply("p", *rules, mode=spec.get("mode", "Enforce"), **cdn_spec("www"))
    await world.passes("p")
    await asyncio.sleep(60)
    assert (world.cdn.requests, world.condition("p", "Served")) == ([], (None, None))


@story
async def test_a_missing_token_shows_before_anything_is_owed(world):
    world.api.secrets["cdn"] = secret({"token": "for-something-else"}, "cdn")
    world.apply("p", PRIVATE, **cdn_spec("www", "cloudflare"))
    await becomes(world, FAILED)
    assert "cdnToken is not set in the Secret cdn" in world.message("p", "Served")
    world.api.secrets["cdn"] = secret({"cdnToken": "right"}, "cdn")
    await becomes(world, (None, None))
    assert world.cdn.requests == []
