"""A status that does not parse keeps what does, and the rest is not trusted."""

import asyncio

import pytest

from tests.simulation.cdn import cdn_spec
from tests.simulation.clock import now
from tests.simulation.world import story

PRIVATE = {"set": {"cacheControl": "private"}}


async def restart_with(world, path, value):
    await world.terminate()
    *parents, last = path
    part = world.status("p")
    for step in parents:
        part = part[step]
    part[last] = value
    world.start()
    return now()


@pytest.mark.parametrize(
    "path", [("objects", "failed"), ("findings",), ("schedule",), ("conditions", -1, "message")]
)
@story
async def test_a_stall_stays(world, path):
    world.fill(5)
    world.store.faults.append(lambda request: request.call == "PUT metadata" and "drop")
    world.apply("p", PRIVATE, limits={"concurrency": 1})
    await world.until(lambda: world.condition("p", "Stalled") == ("True", "FieldLost"))
    world.status("p").setdefault("objects", {})
    since = await restart_with(world, path, 1.5)
    await asyncio.sleep(2000)
    assert (world.condition("p", "Stalled")[0], world.store.sent("PUT", since)) == ("True", [])
    place = ".".join(str(step) for step in path if step != -1).partition(".")[0]
    assert any(f"are not trusted: status.{place}" in line for line in world.log)


@pytest.mark.parametrize("path", [("rules",), ("schedule", "purges", "keys"), ("schedule",)])
@story
async def test_the_purges_that_are_owed_are_sent(world, path):
    keys = world.fill(5)
    world.cdn.fault = 503
    world.apply("p", PRIVATE, **cdn_spec("www", "cloudflare"))
    await world.passes("p")
    since = await restart_with(world, path, "garbled")
    world.cdn.fault = None
    await world.until(lambda: world.condition("p", "Served") == ("True", "Fresh"))
    assert {world.cdn.headers("www", key).get("cache-control") for key in keys} == {"private"}
    await asyncio.sleep(30)
    assert {request.key for request in world.store.sent("HEAD", since)} == set(keys)
