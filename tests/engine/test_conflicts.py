import asyncio

import pytest

from objmeta.engine.claims import Claims
from objmeta.engine.memory import Memory
from objmeta.sandbox.obs import Account, Quirks
from objmeta.stores.errors import CredentialsError
from tests.support.cli import with_manifests
from tests.support.engine import claim_of, open_runtime, run_claim, run_pass
from tests.support.manifests import counts

OLDER = {"set": {"cacheControl": "older"}}
NEWER = {"set": {"cacheControl": "newer", "contentLanguage": "de"}}


def stake(runtime, *manifests):
    claims = [claim_of(manifest, age) for age, manifest in enumerate(manifests)]
    for claim in claims:
        runtime.claims.add(claim)
    return claims


async def test_the_older_policy_wins_the_field_and_nobody_fights(obs):
    obs.fill(3)
    async with open_runtime() as runtime:
        older, newer = stake(runtime, obs.policy(OLDER, name="first"), obs.policy(NEWER))
        # The newer starts first, and must wait to learn whether the older has credentials.
        report, _ = await asyncio.gather(run_claim(newer, runtime), run_claim(older, runtime))
        assert report.counts == counts(skipped=3)
        result = report.results["k000000"]
        assert (result.reason, result.message) == (
            "Conflict",
            "cacheControl is set otherwise by the older policy first",
        )
        assert obs.bucket.get("k000000").headers == {
            "cache-control": "older",
            "content-language": "de",
        }

        obs.emulator.requests.clear()
        for claim in (newer, older):
            await run_claim(claim, runtime)
        assert not obs.emulator.writes

        runtime.claims.remove(older)
        assert (await run_claim(newer, runtime)).counts == counts(corrected=3)


async def test_a_policy_in_another_namespace_is_not_named(obs):
    obs.bucket.put("k")
    async with open_runtime() as runtime:
        claims = stake(
            runtime,
            obs.policy(OLDER, name="secret", namespace="hidden"),
            obs.policy(NEWER, namespace="b"),
        )
        reports = [await run_claim(claim, runtime) for claim in claims]
    assert reports[1].results["k"].message.endswith("an older policy in another namespace")


@pytest.mark.parametrize("replacing", [0, 1])
async def test_replace_conflicts_with_the_fields_it_would_delete(obs, replacing):
    obs.bucket.put("k")
    manifests = [obs.policy({"set": {"metadata": {"a": "1"}}})]
    manifests.insert(replacing, obs.policy(directive="REPLACE"))
    async with open_runtime() as runtime:
        reports = [await run_claim(claim, runtime) for claim in stake(runtime, *manifests)]
    assert reports[1].reasons() == {"k": ("skipped", "Conflict")}
    assert obs.bucket.get("k").metadata == ({"a": "1"} if replacing else {})


@pytest.mark.parametrize(
    "older",
    [
        {"mode": "Audit"},
        {"suspend": True},
        {"selector": {"prefix": "else"}},
        {"bucket": {"name": "other"}},
    ],
    ids=lambda spec: next(iter(spec)),
)
async def test_a_policy_that_does_not_write_the_object_is_in_nobodys_way(obs, older):
    obs.bucket.put("k")
    async with open_runtime() as runtime:
        _, newer = stake(runtime, obs.policy(OLDER, **older), obs.policy(NEWER))
        assert (await run_claim(newer, runtime)).counts == counts(corrected=1)


async def test_a_policy_whose_credentials_do_not_work_blocks_no_one(obs):
    obs.bucket.put("k")
    obs.emulator.accounts["READER"] = Account(
        "s", denied=frozenset(["obs:object:ModifyObjectMetaData"])
    )
    async with open_runtime() as runtime:
        wrong, read_only, newer = stake(
            runtime, obs.policy(OLDER), obs.policy(OLDER), obs.policy(NEWER)
        )
        with pytest.raises(CredentialsError):
            await run_claim(wrong, runtime, obs.env | {"OBS_SECRET_ACCESS_KEY": "wrong"})
        await run_claim(
            read_only, runtime, {"OBS_ACCESS_KEY_ID": "READER", "OBS_SECRET_ACCESS_KEY": "s"}
        )
        assert (await run_claim(newer, runtime)).counts == counts(corrected=1)


async def test_policies_on_different_fields_never_interleave_on_a_key(obs):
    obs.emulator.quirks = Quirks(replace_new_drops_custom=True)
    keys = obs.fill(60)
    manifests = [obs.policy({"set": {"metadata": {name: "1"}}}) for name in "abc"]
    async with open_runtime() as runtime:
        reports = await asyncio.gather(
            *(run_claim(claim, runtime) for claim in stake(runtime, *manifests))
        )
    assert [report.counts for report in reports] == [counts(corrected=60)] * 3
    for key in keys:
        assert obs.bucket.get(key).metadata == dict.fromkeys("abc", "1")
        assert [seen.method for seen in obs.emulator.requests if seen.key == key] == [
            "HEAD",
            "PUT",
            "HEAD",
        ] * 3


async def test_objects_that_another_policys_job_is_editing_wait(obs):
    obs.bucket.put("shared/k")
    obs.bucket.put("own")
    language = {"set": {"contentLanguage": "de"}}
    async with open_runtime() as runtime:
        ours, theirs = stake(
            runtime, obs.policy(), obs.policy(language, selector={"prefix": "shared/"})
        )
        theirs.delegated = True
        report = await run_claim(ours, runtime)
    assert report.reasons() == {"own": ("corrected", None), "shared/k": ("skipped", "Deferred")}


@pytest.mark.parametrize(("content_changes", "last_reason"), [(False, "Reverted"), (True, None)])
async def test_an_outside_writer_that_keeps_undoing_the_change_shows(
    obs, content_changes, last_reason
):
    memory, reasons = Memory(), []
    for number in range(3):
        obs.bucket.put("k", b"%d" % (number * content_changes))
        reasons.append((await run_pass(obs.policy(), memory=memory)).results["k"].reason)
    assert reasons == [None, None, last_reason]


async def test_an_elder_that_is_edited_during_a_read_keeps_its_field(obs):
    obs.bucket.put("k", headers={"cache-control": "older"})
    async with open_runtime() as runtime:
        older, newer = stake(runtime, obs.policy(OLDER), obs.policy(NEWER))
        await run_claim(older, runtime)
        hold = obs.hold(lambda request: request.method == "HEAD")
        running = asyncio.create_task(run_claim(newer, runtime))
        await asyncio.to_thread(hold.reached.wait)
        runtime.claims.remove(older)
        stake(runtime, obs.policy(OLDER, interval="1m"))
        hold.released.set()
        await running
    assert obs.cache_controls() == {"older"}


def setting(field, value, **where):
    return {"set": {field: value}} | ({"match": {"where": where}} if where else {})


@pytest.mark.parametrize(
    ("older", "newer", "headers", "reason"),
    [
        # A default gives way to a policy that has a value.
        (
            [setting("cacheControl", "a", cacheControl="")],
            [setting("cacheControl", "b")],
            "b",
            None,
        ),
        # Our write would wake the older policy's condition.
        (
            [setting("cacheControl", "a", cacheControl="{b,}")],
            [setting("cacheControl", "b")],
            "a",
            "Conflict",
        ),
        # Each keeps to its own field, and they would still go round.
        (
            [
                setting("cacheControl", "a", contentLanguage="{en,}"),
                setting("cacheControl", "b", contentLanguage="de"),
            ],
            [
                setting("contentLanguage", "de", cacheControl="a"),
                setting("contentLanguage", "en", cacheControl="b"),
            ],
            "a",
            "Conflict",
        ),
    ],
)
async def test_policies_with_conditions_do_not_fight(obs, older, newer, headers, reason):
    obs.bucket.put("k")
    async with open_runtime() as runtime:
        claims = stake(runtime, obs.policy(*older), obs.policy(*newer))
        for _ in range(2):
            obs.emulator.requests.clear()
            reports = [await run_claim(claim, runtime) for claim in claims]
    assert (obs.emulator.writes, obs.cache_controls()) == ([], {headers})
    assert [result.reason for result in reports[1].results.values()] == [reason] * bool(reason)


async def test_the_tags_are_read_for_an_older_policy_that_selects_by_them(obs):
    obs.bucket.put("tagged", tags={"pin": "1"})
    obs.bucket.put("plain")
    pinning = obs.policy(setting("cacheControl", "pinned", **{"tags.pin": "1"}))
    async with open_runtime() as runtime:
        reports = [
            await run_claim(claim, runtime) for claim in stake(runtime, pinning, obs.policy())
        ]
    assert reports[1].reasons() == {"tagged": ("skipped", "Conflict"), "plain": ("corrected", None)}


async def test_a_policy_forgets_a_key_that_a_rival_wrote(obs):
    keys, memory = obs.fill(1100), Memory()
    few = {"objects": [{"key": key} for key in keys[:3]]}
    async with open_runtime() as runtime:
        audit, writer = stake(runtime, obs.policy(mode="Audit"), obs.policy(selector=few))
        audit.verified = memory.verified
        await run_claim(audit, runtime, memory=memory)
        await run_claim(writer, runtime)
        obs.emulator.requests.clear()
        report = await run_claim(audit, runtime, memory=memory)
    assert (report.counts, len(obs.sent("HEAD"))) == (counts(inSync=3, drifted=1097), 3)


@pytest.mark.parametrize(
    ("line", "winner"),
    [
        ([("a", 0), ("a", 1)], 1),
        ([("a", 1), ("a", 1)], 0),
        ([("a", 0), ("b", 99)], 0),
        ([("a", 0), ("b", 0), ("a", 1)], 2),
    ],
)
def test_priority_trades_places_within_a_namespace(obs, line, winner):
    obs.bucket.put("k")
    policies = [
        obs.policy({"set": {"cacheControl": f"p{n}"}}, name=f"p{n}", namespace=space, priority=p)
        for n, (space, p) in enumerate(line)
    ]
    with_manifests("apply", *policies)
    assert (obs.cache_controls(), len(obs.emulator.writes)) == ({f"p{winner}"}, 1)


def test_priority_is_not_traded_with_a_bucket_of_the_same_name_elsewhere(obs):
    ours, theirs = (obs.policy(name=name, namespace=name) for name in ("a", "b"))
    elsewhere = obs.policy(name="new", namespace="a", priority=9)
    elsewhere["spec"]["bucket"] |= {"endpoint": "https://obs.example.com"}
    claims = Claims()
    for claim in (staked := [claim_of(m, age) for age, m in enumerate((ours, theirs, elsewhere))]):
        claims.add(claim)
    assert staked[0].place < staked[1].place


@pytest.mark.parametrize("done_so_far", [{}, {"cache-control": "private"}])
async def test_a_newer_policy_does_not_use_up_the_mark_of_an_older_one(obs, done_so_far):
    obs.bucket.put("k", headers=done_so_far, tags={"state": "new"})
    rules = (
        {"match": {"where": {"tags.state": "new"}}, "set": {"tags": {"state": "done"}} | values}
        for values in ({"cacheControl": "private"}, {"cacheControl": "public"})
    )
    async with open_runtime() as runtime:
        older, newer = stake(runtime, *map(obs.policy, rules))
        older.decide(holds=True)
        assert (await run_claim(newer, runtime)).reasons() == {"k": ("skipped", "Conflict")}
        await run_claim(older, runtime)
        assert (await run_claim(newer, runtime)).counts == counts(inSync=1)
    assert obs.bucket.get("k").headers == {"cache-control": "private"}


YEAR, IMMUTABLE = "max-age=31536000", "max-age=31536000, immutable"


async def test_a_third_policy_does_not_wake_the_first_for_ever(obs):
    obs.bucket.put("k")
    first = {"match": {"where": {"cacheControl": "*immutable*"}}, "set": {"cacheControl": YEAR}}
    rules = first, {"set": {"cacheControl": "max-age=300"}}, {"set": {"cacheControl": IMMUTABLE}}
    async with open_runtime() as runtime:
        claims = stake(runtime, *map(obs.policy, rules))
        reports = [await run_claim(claim, runtime) for claim in claims * 2]
    assert reports[-1].reasons() == {"k": ("skipped", "Conflict")}
    assert len(obs.emulator.writes) == 1
