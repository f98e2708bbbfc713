"""Ordinary days on which a status could lie, or a limit fail. The oracle watches each one too."""

import asyncio
import copy
import json

import pytest

from objmeta.controller.metrics import Metrics
from objmeta.controller.notifications import registry
from objmeta.controller.resource import Resource
from objmeta.controller.runs import Runs
from objmeta.controller.services import Services
from objmeta.engine.claims import Claim
from objmeta.engine.connection import Runtime
from objmeta.engine.memory import cache
from tests.simulation.clock import EPOCH, Process, now
from tests.simulation.world import QUEUE, WEBHOOK, story
from tests.support.cli import ROOT
from tests.support.manifests import counts

PRIVATE, PUBLIC = ({"set": {"cacheControl": value}} for value in ("private", "public"))
RIGHT = {"cache-control": "private"}
IN_SYNC = ("True", "Succeeded")


@pytest.mark.parametrize("answer", [500, 403])
@story
async def test_a_field_that_the_rules_consult_is_written_last(world, answer):
    world.fill(30, tags={"state": "new"})
    world.store.faults.append(lambda request: request.call == "PUT metadata" and answer)
    values = {"cacheControl": "private", "tags": {"state": "done"}}
    world.apply("p", {"match": {"where": {"tags.state": "new"}}, "set": values})
    await world.passes("p")
    await asyncio.sleep(120)
    assert world.status("p")["objects"] == counts(failed=30)
    assert set(world.values("tags.state")) == {"new"}
    world.store.faults.clear()
    await world.until(lambda: world.condition("p", "InSync") == IN_SYNC)
    assert set(world.values("cacheControl")) == {"private"}


@story
async def test_a_failure_counts_before_the_checkpoint_has_passed_it(world):
    keys = world.fill(90)
    world.apply("p", PRIVATE, limits={"requestsPerSecond": 1, "concurrency": 1})
    await world.passes("p")
    world.tamper(keys[0], headers={})
    world.store.faults.append(lambda request: request.call == "PUT metadata" and 403)
    world.request("p", "now")
    await world.until(lambda: world.condition("p", "InSync") == ("False", "ObjectsFailed"), 30)
    assert "checkpoint" not in world.status("p")["progress"]
    world.store.faults.clear()
    await world.until(lambda: world.condition("p", "InSync") == IN_SYNC)


@story
async def test_a_forbidden_folder_does_not_cost_a_policy_its_say(world):
    world.fill(300)
    world.apply("hi", PRIVATE, priority=1, interval="24h", **WEBHOOK)
    world.apply("lo", PUBLIC, interval="1m")
    await world.passes("hi", "lo")
    world.store.faults.append(lambda r: (r.key or "").startswith("locked/") and 403)
    assert await world.notify("hi", world.fill(120, "locked/"))
    await asyncio.sleep(300)
    assert set(world.values("cacheControl", "k")) == {"private"}
    assert world.condition("hi", "InSync") == ("False", "ObjectsFailed")
    assert "120 failed" in world.message("hi", "InSync")


@story
async def test_nor_does_it_when_all_its_other_objects_are_skipped(world):
    world.fill(3)
    world.fill(3, "locked/")
    world.store.faults.append(lambda r: r.policy == "mid" and "locked/" in (r.key or "") and 403)
    world.apply("top", {"set": {"cacheControl": "no-store"}}, priority=2)
    world.apply("mid", PRIVATE, priority=1)
    world.apply("lo", PUBLIC)
    await world.passes("top", "mid", "lo")
    world.delete("top")
    await asyncio.sleep(60)
    assert not [request for request in world.store.sent("PUT") if request.policy == "lo"]
    assert set(world.values("cacheControl", "k")) == {"private"}


@pytest.mark.parametrize("interruption", ["edit", "SIGTERM"])
@story
async def test_a_write_under_way_is_verified_whatever_ends_its_pass(world, interruption):
    world.upload("k")
    world.store.faults.append(lambda request: request.call == "PUT metadata" and "drop")

    async def interrupt():
        await world.terminate() if interruption == "SIGTERM" else world.edit("p", interval="2h")

    world.arm(interrupt, writes=1)
    world.apply("p", PRIVATE)
    await world.until(lambda: world.condition("p", "Stalled") == ("True", "FieldLost"))
    assert "metadata.own (was '1')" in world.status("p")["findings"][0]["message"]
    assert any("metadata.own (was '1')" in line for line in world.log)


@story
async def test_a_pass_after_a_suspension_is_a_whole_one(world):
    keys = world.fill(600)
    world.apply("p", PRIVATE, limits={"requestsPerSecond": 20})
    await world.until(lambda: world.status("p").get("progress", {}).get("checkpoint"))
    world.edit("p", suspend=True)
    await world.until(lambda: world.condition("p", "InSync") == ("Unknown", "Suspended"))
    for key in keys:  # as an undo does
        world.tamper(key, headers={})
    world.upload("new")
    world.edit("p", suspend=False)
    await world.passes("p")
    assert world.status("p")["objects"] == counts(corrected=601)


@pytest.mark.parametrize("failing", [0, 120])
@story
async def test_keys_that_overflow_the_queue_are_read_soon(world, failing, monkeypatch):
    monkeypatch.setattr(cache, "MIN_ROTATION", 10)
    monkeypatch.setattr(registry, "MAX_WAITING", 2000)
    world.fill(failing, "locked/")
    world.store.faults.append(lambda r: (r.key or "").startswith("locked/") and 403)
    keys = world.fill(300, "x" * 900, tags={"a": "1"})
    world.apply("p", {"set": {"tags": {"a": "1"}}}, interval="24h", **WEBHOOK)
    await world.passes("p")
    await asyncio.sleep(failing and 600)  # The pauses between its passes grow.
    for key in keys:
        world.tamper(key, tags={})
    assert await world.notify("p", keys)
    assert world.metric("notification_overflows_total", "p") == 1
    assert world.condition("p", "InSync")[0] != "True"
    await world.until(lambda: set(world.values("tags.a", "x")) == {"1"}, 30)


@pytest.mark.parametrize("end", ["terminate", "kill"])
@story
async def test_what_a_rival_wrote_is_not_forgotten_over_a_restart(world, end):
    world.fill(1500, headers=RIGHT)
    world.apply("audit", PRIVATE, mode="Audit", interval="24h")
    await world.passes("audit")
    world.apply("rival", PUBLIC)
    await world.passes("rival")
    await world.terminate() if end == "terminate" else world.kill()
    world.start()
    await world.until(lambda: world.status("audit")["objects"] == counts(drifted=1500), 120)


@pytest.mark.parametrize("how", ["deleted", "suspended", "narrowed", "deleted meanwhile"])
@story
async def test_the_loser_runs_as_soon_as_the_winner_is_out_of_its_way(world, how):
    world.fill(30)
    world.apply("old", PRIVATE)
    world.apply("new", PUBLIC, interval="24h")
    await world.passes("old", "new")
    assert world.status("new")["objects"] == counts(skipped=30)
    if how == "deleted meanwhile":
        await world.terminate()
    edit = {"suspended": {"suspend": True}, "narrowed": {"selector": {"prefix": "z"}}}.get(how)
    world.edit("old", **edit) if edit else world.delete("old")
    world.start()
    await world.until(lambda: world.condition("new", "InSync") == IN_SYNC, 30)
    assert set(world.values("cacheControl")) == {"public"}


@pytest.mark.parametrize("fault", [{"ofALaterRelease": True}, {"selector": {"include": ["[z-a]"]}}])
@story
async def test_a_winner_that_cannot_be_understood_keeps_its_fields(world, fault):
    world.fill(5)
    world.apply("hi", {"set": {"cacheControl": "private", "tags": {"a": "1"}}}, priority=1)
    rule = {"set": {"cacheControl": "public", "tags": {"a": "2"}, "contentLanguage": "de"}}
    world.apply("lo", rule, interval="1m")
    await world.passes("hi", "lo")
    world.edit("hi", **fault)
    await world.until(lambda: world.condition("hi", "Stalled") == ("True", "InvalidPolicy"))
    await asyncio.sleep(120)
    await world.restart()
    world.upload("new")
    await asyncio.sleep(120)
    assert (world.values("cacheControl"), world.values("tags.a")) == (
        ["private"] * 5 + [None],
        ["1"] * 5 + [None],
    )
    assert set(world.values("contentLanguage")) == {"de"}
    world.delete("hi")
    await world.until(lambda: set(world.values("cacheControl")) == {"public"}, 30)


@story
async def test_a_shutdown_is_not_taken_for_the_end_of_a_conflict(world):
    world.fill(30)
    world.apply("old", PRIVATE)
    world.apply("new", PUBLIC, **WEBHOOK)
    await world.passes("old", "new")
    await asyncio.sleep(60)
    since = now()
    await world.notify("new", ["k0000"])
    await world.restart()
    await asyncio.sleep(60)
    assert not world.store.sent("LIST", since)


@story
async def test_two_policies_whose_writes_are_refused_both_back_off(world):
    world.fill(2)
    world.store.faults.append(lambda r: r.key == "k0000" and r.call != "HEAD" and 403)
    world.apply("a", PRIVATE, interval="1h")
    world.apply("b", {"set": {"contentLanguage": "de"}}, interval="1h")
    await asyncio.sleep(1000)
    assert 10 < len(world.store.sent("PUT")) < 30


@pytest.mark.parametrize("restarts", [False, True])
@story
async def test_a_request_that_was_seen_is_kept(world, restarts):
    world.fill(100)
    world.apply("p", PRIVATE, limits={"requestsPerSecond": 5})
    await asyncio.sleep(10)
    world.request("p", "once")
    await asyncio.sleep(1)
    world.request("p", None)
    if restarts:
        await world.restart()
    await world.until(lambda: world.status("p").get("lastHandledReconcileAt") == "once")


@pytest.mark.parametrize("seconds", [5, 60], ids=["under way", "handled"])
@story
async def test_a_late_answer_with_the_request_before_does_not_cancel_one(world, seconds):
    world.fill(100)
    world.apply("p", PRIVATE, limits={"requestsPerSecond": 5})
    await world.passes("p")
    world.request("p", "first")
    await asyncio.sleep(seconds)
    stale = copy.deepcopy(world.api.policies["p"])
    world.request("p", "second")
    world.watch(stale)
    world.request("p", None)
    await world.until(lambda: world.status("p").get("lastHandledReconcileAt") == "second", 120)


@story
async def test_a_request_from_before_a_loss_does_not_end_its_stall(world):
    world.fill(5)
    world.store.faults.append(lambda request: request.call == "PUT metadata" and "drop")

    async def ask():
        world.request("p", "early")

    world.arm(ask, writes=1)
    world.apply("p", PRIVATE, limits={"concurrency": 1})
    await asyncio.sleep(600)
    assert world.condition("p", "Stalled") == ("True", "FieldLost")
    assert len(world.store.sent("PUT metadata")) <= 2  # The second puts the field back.


@story
async def test_a_policy_that_is_created_suspended_says_so(world):
    world.apply("p", PRIVATE, suspend=True)
    await world.until(lambda: world.condition("p", "Ready") == ("True", "Suspended"))
    assert world.message("p", "Ready") == "suspended"


@story
async def test_no_line_of_a_status_is_too_long_to_read(world):
    world.fill(1100, headers=RIGHT)
    world.apply("p", PRIVATE)
    await world.passes("p")
    assert max(map(len, world.status("p")["schedule"]["ledger"]["parts"].splitlines())) <= 100


@story
async def test_a_queue_keeps_what_is_held_back_or_fails(world):
    world.apply("p", PRIVATE, limits={"maxChanges": 3}, interval="1h", **QUEUE)
    await world.passes("p")
    world.store.faults.append(lambda r: r.key == "k0000" and r.call != "HEAD" and 403)
    await world.notify("p", world.fill(7))
    await asyncio.sleep(1800)
    assert world.values("cacheControl").count("private") == 3
    assert (len(world.store.queues["p"]), world.store.dead_letters["p"]) == (4, [])
    assert world.condition("p", "InSync") == ("False", "ObjectsDrifted")
    assert "4 drifted" in world.message("p", "InSync")
    await asyncio.sleep(3 * 3600)
    assert world.values("cacheControl") == [None, *["private"] * 6]
    assert [message.keys for message in world.store.dead_letters["p"]] == [["k0000"]]
    assert not world.store.queues["p"]


@pytest.mark.parametrize(
    ("sample", "most_reads", "written"),
    [
        ("3798d21", 10, ["k0700"]),
        ("3798d21-mid-pass", 110, []),  # That pass had reserved all of maxChanges.
        ("5a9df71", 10, ["k0700"]),
    ],
)
@story
async def test_a_status_that_a_release_wrote_is_taken_up(world, sample, most_reads, written):
    world.kill()
    world.fill(1500, headers={"cache-control": "max-age=60"})
    world.tamper("k0700", headers={})
    world.add(json.loads((ROOT / f"tests/data/policy-{sample}.json").read_text()))
    await asyncio.sleep(60)
    world.start()
    await world.until(lambda: world.condition("site", "Ready") == IN_SYNC, 60)
    expected = counts(inSync=1497, corrected=2 + len(written), drifted=1 - len(written))
    assert world.status("site")["objects"] == expected
    assert len(world.store.sent("HEAD")) <= most_reads
    assert [request.key for request in world.store.sent("PUT")] == written

    since = now()  # A routine pass reads its share of the rotation, and trusts the snapshot.
    await world.until(lambda: world.status("site")["schedule"]["passEndedAt"] > EPOCH + since, 4000)
    assert len(world.store.sent("HEAD", since)) < 1150
    assert [request.key for request in world.store.sent("PUT")] == ["k0700"]


@story
async def test_a_program_that_drives_the_released_runs_class_still_works(world):
    world.kill()
    world.fill(20)
    world.apply("p", PRIVATE, limits={"requestsPerSecond": 5, "maxChanges": 15})
    resource, published = Resource.of(world.api.policies["p"]), []

    async def publish(progress, message):
        published.append(progress)

    services = Services(world.api, Runtime(world.store), Metrics(), None)
    runs = Runs(resource, Claim(resource.parse(), resource.rank), services, print, publish)
    tally = await Process().spawn(runs.run("asked", None))
    assert tally.as_counts().model_dump() == counts(corrected=15, drifted=5)
    assert (runs.tally().counts, published[-1].request) == (tally.counts, "asked")
    assert runs.resumable_progress().checkpoint == "k0019"
    assert not world.status("p")


@story
async def test_an_edit_whose_first_half_is_undone_meanwhile_starts_again(world):
    world.upload("a", tags={"state": "new"})

    def fail_once_and_undo(request):
        if request.call != "PUT tagging":
            return None
        world.store.faults.clear()
        world.store.bucket.get("a").headers.pop("cache-control")
        return 500

    world.store.faults.append(fail_once_and_undo)
    done = {"cacheControl": "private", "tags": {"state": "done"}}
    world.apply("p", {"match": {"where": {"tags.state": "new"}}, "set": done})
    await world.until(lambda: world.condition("p", "InSync")[0] == "True")
    assert (world.values("cacheControl"), world.values("tags.state")) == (["private"], ["done"])


async def rivals(world):
    world.fill(5)
    world.apply("high", PRIVATE, priority=1, interval="6h")
    await world.passes("high")
    await asyncio.sleep(7)  # The two then look at their Secrets out of step.
    world.apply("low", PUBLIC, interval="10m")
    await world.passes("low")


@pytest.mark.parametrize("seconds", range(0, 15, 4))
@story
async def test_a_lower_policy_gains_nothing_when_both_have_lacked_their_secrets(world, seconds):
    await rivals(world)
    kept = {name: world.api.secrets.pop(name) for name in ("high", "low")}
    await asyncio.sleep(2 * 3600 + seconds)
    world.api.secrets |= kept
    await world.until(lambda: world.condition("low", "Ready")[0] == "True")
    await asyncio.sleep(1800)
    assert {request.policy for request in world.store.sent("PUT")} == {"high"}


@story
async def test_a_policy_wins_its_fields_back_with_its_secret(world):
    await rivals(world)
    kept = world.api.secrets.pop("high")
    world.oracle.distrust("high")
    await world.until(lambda: set(world.values("cacheControl")) == {"public"}, 4300)
    world.api.secrets["high"] = kept
    await world.until(lambda: set(world.values("cacheControl")) == {"private"}, 60)
    await asyncio.sleep(1800)
    assert len(world.store.sent("PUT")) == 15


@pytest.mark.parametrize("outage", [0, 300])
@pytest.mark.parametrize(
    ("names", "seconds"), [(["high"], 16), (["high"], 60), (["high", "low"], 2 * 3600)]
)
@story
async def test_a_stalled_policy_has_its_fields_when_its_secret_is_back(
    world, names, seconds, outage
):
    await rivals(world)
    world.store.faults.append(lambda request: request.call == "PUT metadata" and "drop")
    world.edit("high", rules=[{"set": {"cacheControl": "no-store"}}])
    await world.until(lambda: world.condition("high", "Stalled")[0])
    stalled_at, kept = now(), {name: world.api.secrets.pop(name) for name in names}
    await asyncio.sleep(seconds)
    outage_ends = now() + outage
    world.store.faults.append(lambda request: request.at < outage_ends and 503)
    for name in names:
        world.api.secrets[name] = kept[name] | {"metadata": {"resourceVersion": "anew"}}
    await asyncio.sleep(2 * 3600)
    assert world.condition("high", "Stalled") == ("True", "FieldLost")
    assert world.store.sent("PUT", stalled_at) == []
