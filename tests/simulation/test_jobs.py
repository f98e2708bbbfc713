"""A Job ends as the same pass in one process would."""

import asyncio

import pytest

from tests.simulation.clock import in_the_world, now
from tests.simulation.world import WEBHOOK, story
from tests.support.manifests import counts

PRIVATE, PUBLIC = ({"set": {"cacheControl": value}} for value in ("private", "public"))
IN_SYNC = ("True", "Succeeded")
SLOW = {"parallelism": 4, "limits": {"requestsPerSecond": 8}}


async def writes(world, count):
    await world.until(lambda: len(world.store.sent("PUT")) >= count)


@story
async def test_a_new_rival_restarts_the_job_and_wins(world):
    world.fill(200, "a/")
    world.fill(100, "z/")
    world.apply("lo", PUBLIC, **SLOW)
    await writes(world, 8)
    world.apply("hi", PRIVATE, priority=10, selector={"prefix": "z/"})
    await world.passes("lo")
    await world.until(lambda: world.condition("hi", "InSync") == IN_SYNC, 60)
    assert set(world.values("cacheControl", "z/")) == {"private"}
    assert set(world.values("cacheControl", "a/")) == {"public"}
    assert world.status("lo")["objects"]["skipped"] == 100


@story
async def test_a_loss_stops_the_job_and_the_operator_names_it(world):
    world.fill(400)
    world.store.faults.append(lambda r: r.call == "PUT metadata" and r.key == "k0017" and "drop")
    world.apply("p", PRIVATE, **SLOW)
    await world.until(lambda: world.condition("p", "Ready") == ("False", "FieldLost"))
    assert "metadata.own (was '18')" in world.status("p")["findings"][0]["message"]
    assert any("k0017" in line and "(was '18')" in line for line in world.own_log)
    assert world.values("cacheControl").count(None) > 200


@story
async def test_losses_in_job_after_job_stall_the_policy_at_the_fifth(world):
    world.fill(400)
    world.store.faults.append(
        lambda r: r.call == "PUT metadata" and r.key < "k0200" and r.key[-1] == "5" and "drop"
    )
    world.apply("p", PRIVATE, parallelism=2, limits={"concurrency": 2})
    await world.until(lambda: world.condition("p", "Stalled") == ("True", "FieldLost"))
    assert world.values("metadata.own").count(None) == 5


@pytest.mark.parametrize("is_away", [False, True])
@story
async def test_the_pods_stop_when_a_finalizer_holds_their_deleted_policy(world, is_away):
    world.fill(400)
    world.apply("wrong", PUBLIC, **SLOW)
    await writes(world, 8)
    if is_away:
        await world.terminate()
    world.delete("wrong", has_finalizer=True)
    world.apply("right", PRIVATE)
    world.start()
    await world.until(lambda: world.condition("right", "InSync") == IN_SYNC)
    await asyncio.sleep(200)
    assert set(world.values("cacheControl")) == {"private"}
    assert len([each for each in world.store.sent("PUT") if each.policy == "wrong"]) < 30


@story
async def test_a_shard_that_begins_in_a_forbidden_folder_goes_on(world):
    world.fill(100, "a/")
    world.fill(400, "locked/")
    world.fill(100, "z/")
    world.store.faults.append(lambda r: (r.key or "").startswith("locked/") and 403)
    world.apply("p", PRIVATE, parallelism=2)
    await world.passes("p")
    assert world.status("p")["objects"] == counts(corrected=200, failed=400)


@pytest.mark.parametrize("how", ["kill", "delete"])
@story
async def test_a_pod_that_dies_while_the_operator_is_away_spends_no_share_twice(world, how):
    world.fill(800)
    world.apply("p", PRIVATE, parallelism=2, limits={"maxChanges": 400}, interval="24h")
    await writes(world, 300)
    world.kill()
    for pod in world.api.running_pods():
        getattr(pod, how)()
    await asyncio.sleep(120)
    world.start()
    await world.passes("p")
    assert 300 <= world.values("cacheControl").count("private") <= 400


@story
async def test_what_one_pod_leaves_of_the_limit_is_used_for_another(world):
    world.fill(200, "a/")
    world.fill(600, "b/", headers={"cache-control": "private"})
    world.apply("p", PRIVATE, parallelism=4, limits={"maxChanges": 250})
    await world.passes("p")
    assert world.status("p")["objects"] == counts(corrected=200, inSync=600)
    assert sum(lot["count"] for lot in world.status("p")["schedule"]["changes"]) == 200


@story
async def test_a_job_and_its_retries_are_one_pass_in_the_journal(world):
    failing = world.fill(40)[::8]
    world.store.faults.append(lambda request: request.key in failing and 403)
    journals = world.store.emulator.create_bucket("journals")
    world.apply("p", PRIVATE, parallelism=2, journal={"prefix": "j", "bucket": "journals"})
    await world.passes("p")
    assert world.status("p")["objects"] == counts(corrected=35, failed=5)
    world.store.faults.clear()
    await world.until(lambda: world.status("p")["objects"] == counts(corrected=40))
    pass_id = world.status("p")["schedule"]["passId"]
    assert all(pass_id in key for key in journals.index)
    assert all(any(key.encode() in journals.get(k).body for k in journals.index) for key in failing)


@story
async def test_the_pods_of_the_last_failed_job_stay_for_their_logs(world):
    world.fill(10)
    world.store.faults.append(lambda r: r.call == "LIST" and bool(world.api.running_pods()) and 403)
    world.apply("p", PRIVATE, parallelism=2)
    await world.until(lambda: world.condition("p", "Ready") == ("False", "JobFailed"))
    (first,), pods = world.api.jobs, set(world.api.pods)
    await world.restart()
    await world.until(lambda: len(world.api.jobs) == 2)
    await asyncio.sleep(20)
    assert pods <= world.api.pods.keys()
    await world.until(lambda: first not in world.api.jobs)
    assert world.api.jobs


@story
async def test_a_pod_does_not_take_the_operators_part_of_an_edit_for_harm(world):
    world.fill(12, tags={"state": "new"})

    def announce(request):  # as a store that notifies of every write does
        if request.call == "PUT metadata":
            in_the_world(world.notify("p", [request.key]))

    world.store.faults.append(announce)
    values = {"cacheControl": "private", "tags": {"state": "done"}}
    rule = {"match": {"where": {"tags.state": "new"}}, "set": values}
    world.apply("p", rule, parallelism=3, limits={"requestsPerSecond": 1}, **WEBHOOK)
    await world.until(lambda: world.condition("p", "Ready")[0] in ("True", "False"))
    assert world.condition("p", "Ready") == ("True", "Succeeded")
    await world.until(lambda: world.condition("p", "InSync") == IN_SYNC, 120)
    assert set(world.values("tags.state")) == {"done"}
    assert len(world.store.sent("PUT tagging")) == 12


@story
async def test_a_pod_knows_all_that_a_higher_policy_wants(world):
    keys = world.fill(40, body=b"\x89PNG\r\n\x1a\n" + bytes(50))
    world.apply("hi", {"set": {"contentType": "auto"}}, priority=1, readContent=True, **WEBHOOK)
    await world.passes("hi")
    since = now()
    world.apply("lo", {"set": {"contentType": "application/octet-stream"}}, parallelism=3)
    await world.passes("lo")
    assert world.values("contentType") == ["image/png"] * len(keys)
    assert (world.status("lo")["objects"], world.store.sent("PUT", since)) == (
        counts(skipped=40),
        [],
    )
    (job,) = world.api.jobs.values()
    assert '"hook"' not in str(job.manifest).replace("\\", "")
