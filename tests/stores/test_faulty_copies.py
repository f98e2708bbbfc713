"""A store that misbehaves in a way that no list of ours names."""

import asyncio
import copy
import os
import zlib
from collections import Counter
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from objmeta.engine.journal import FileSink
from objmeta.engine.listing.ranges import Boundaries
from objmeta.engine.memory import Memory
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.writer.rehearsal.kind_cache import FINE_KINDS
from objmeta.policy.scratch import is_scratch
from objmeta.stores.errors import BucketError, SpecError
from tests.support.cli import OBJMETA, as_yaml, with_manifests
from tests.support.engine import claim_of, open_runtime, source_of
from tests.support.manifests import counts
from tests.support.s3_standin import CALL, ENV, EVERYONE, KEY, PRIVATE, StandIn, Stored, error

CACHED = {"cache-control": "max-age=60"}
PUBLIC = PRIVATE | {"read": EVERYONE}
HEADERS = {
    "content-disposition": "inline",
    "content-encoding": "br",
    "content-language": "de",
    "content-type": "text/css",
    "expires": "Thu, 31 Jan 2030 00:00:00 GMT",
    "x-amz-meta-owner": "web",
    "x-amz-server-side-encryption": "aws:kms",
    "x-amz-storage-class": "STANDARD_IA",
    "x-amz-website-redirect-location": "/there",
}


def without(header):
    return lambda c: replace(c, headers={n: v for n, v in c.headers.items() if n != header})


def with_body(alter, *, same_etag):
    return lambda c: replace(c, body=alter(c.body), etag=c.etag if same_etag else "")


def flipped(body, at):
    return body and body[:at] + bytes([body[at] ^ 1]) + body[at:][1:]


FAULTS = {
    **{f"drops {header}": without(header) for header in HEADERS},
    "drops the tags": lambda c: replace(c, tags={}),
    "drops the ACL": lambda c: replace(c, grants=dict(PRIVATE)),
    "makes it public": lambda c: replace(c, grants=dict(PUBLIC)),
    "changes the class": lambda c: replace(
        c, headers=c.headers | {"x-amz-storage-class": "GLACIER"}
    ),
    "empties it": with_body(lambda body: b"", same_etag=False),
    "cuts it": with_body(lambda body: body[: len(body) // 2], same_etag=True),
    "alters the first byte": with_body(lambda body: flipped(body, 0), same_etag=True),
    "alters the last byte": with_body(lambda body: flipped(body, -1), same_etag=True),
    "alters the middle": with_body(lambda body: flipped(body, len(body) // 2), same_etag=False),
    "deletes it": lambda c: None,
}
OBJECTS = st.builds(
    Stored,
    body=st.sampled_from([b"", b"small", bytes(5000), bytes(600_000)]),
    headers=st.sets(st.sampled_from(list(HEADERS))).map(lambda ns: {n: HEADERS[n] for n in ns}),
    tags=st.sampled_from([{}, {"a": "1"}]),
    grants=st.sampled_from([PRIVATE, PUBLIC]),
)


@pytest.fixture
async def store():
    async with StandIn().serving() as standin:
        yield standin


QUIRKS = {
    "ignores sub-resources": {"has_subresources": False},
    "claims to be AWS": {"shown": {"server": "AmazonS3"}},
    "shows defaults": {"defaults": {"content-language": "en", "expires": "0"}},
    "echoes headers": {"echoes": True},
    "ignores an edit": {"ignored": ("cache-control",)},
    "ignores conditions": {"obeys_conditions": False},
    "lists folders first": {"order": lambda key: key.split("/")},
    "lists by a hash": {"order": lambda key: zlib.crc32(key.encode())},
}
SOME_QUIRKS = st.sets(st.sampled_from(list(QUIRKS)))


async def run_to_any_end(store, *rules, memory=None, **spec):
    results, stop = {}, None
    options = PassOptions(on_result=lambda r: results.update({r.key: r}), memory=memory)
    async with open_runtime() as runtime:
        try:
            await Pass(
                claim_of(store.policy(*rules, **spec)), source_of(ENV), runtime, options
            ).run()
        except BucketError as stopped:
            stop = stopped
    return results, stop


@asynccontextmanager
async def store_with(quirks, kinds):
    """Also yields a memory whose ranges are from before half of the keys came."""
    async with StandIn().serving() as store:
        for quirk in sorted(quirks):
            vars(store).update(QUIRKS[quirk])
        if not store.has_subresources:
            kinds = [replace(kind, tags={}, grants=dict(PRIVATE)) for kind in kinds]
        store.page_size, memory = 3, Memory()
        store.objects = {f"d{i}{n}.css": kind for i, kind in enumerate(kinds) for n in "01"}
        memory.boundaries = Boundaries([*store.objects, "d0-gone"])
        store.objects |= {f"d{i}{n}/a.css": kind for i, kind in enumerate(kinds) for n in "01"}
        before, store.objects = store.objects, copy.deepcopy(store.objects)
        yield store, before, memory
    assert not any(map(is_scratch, store.objects))


async def check_promise(fault, kinds, quirks, rehearsal):
    # Without a twin, nothing tells a default from what is stored.
    quirks -= set() if rehearsal == "on" else {"shows defaults"}
    async with store_with(quirks, kinds) as (store, before, memory):
        store.spoil = lambda key, made: FAULTS[fault](made)
        store.may_delete = rehearsal != "no right"
        results, stop = await run_to_any_end(store, rehearse=rehearsal != "off", memory=memory)

    corrected = {key: replace(was, headers=was.headers | CACHED) for key, was in before.items()}
    harmed = [key for key in before if store.objects.get(key) not in (before[key], corrected[key])]
    for key, result in results.items():
        assert result.outcome != "corrected" or store.objects[key] == corrected[key]
    if rehearsal == "on":
        assert (harmed, stop) == ([], None)
        reasons = {None, "UnsafeStore", "Unsupported" if "ignores an edit" in quirks else None}
        assert {result.reason for result in results.values()} <= reasons
        assert results.keys() == before.keys()
    elif harmed:
        (key,) = harmed
        assert (results[key].reason, type(stop)) == ("FieldLost", SpecError)
        assert key in stop.message


@pytest.mark.parametrize("fault", FAULTS)
@settings(max_examples=12, phases=[Phase.generate])
@given(
    kinds=st.lists(OBJECTS, min_size=1, max_size=3),
    quirks=SOME_QUIRKS,
    rehearsal=st.sampled_from(["on", "on", "off", "no right"]),
)
def test_no_object_is_harmed_or_without_a_rehearsal_one(fault, kinds, quirks, rehearsal):
    if fault == "alters the middle" and rehearsal != "on":
        # Nothing short of reading it all shows that, in a large object whose ETag is no digest.
        kinds = [without("x-amz-server-side-encryption")(kind) for kind in kinds]
    if fault == "makes it public":  # A store without ACLs has none to change.
        quirks -= {"ignores sub-resources"}
    asyncio.run(check_promise(fault, kinds, quirks, rehearsal))


async def check_harmless(kinds, quirks):
    kinds = [replace(kind, headers=kind.headers | {"cache-control": "old"}) for kind in kinds]
    rule = {
        "set": {"metadata": {"new": "1"}, "tags": {"b": "2"}},
        "remove": ["tags.a", "cacheControl"],
    }
    async with store_with(quirks, kinds) as (store, before, memory):
        results, stop = await run_to_any_end(store, rule, memory=memory)
        lacks = {"ignores sub-resources", "ignores an edit"} & quirks
        expected = ("skipped", "Unsupported") if lacks else ("corrected", None)
        assert stop is None
        assert {k: (r.outcome, r.reason) for k, r in results.items()} == dict.fromkeys(
            before, expected
        )
        for key, was in before.items():
            now = was if "ignores an edit" in quirks else without("cache-control")(was)
            now = replace(now, headers=now.headers | {"x-amz-meta-new": "1"})
            assert store.objects[key] == replace(
                now, tags={"b": "2"} if store.has_subresources else {}
            )

        store.requests.clear()
        await run_to_any_end(store, rule, memory=memory)
        assert all(is_scratch(key) or call in ("GET", "HEAD") for call, key, _ in store.requests)


@settings(max_examples=60, phases=[Phase.generate])
@given(kinds=st.lists(OBJECTS, min_size=1, max_size=2), quirks=SOME_QUIRKS)
def test_a_store_that_does_no_harm_is_never_accused_and_gets_all_that_it_can_do(kinds, quirks):
    asyncio.run(check_harmless(kinds, quirks))


async def test_an_object_that_vanishes_after_a_tagging_call_is_named(store):
    store.objects["k"] = Stored(tags={"a": "1"})

    def delete_it(request):
        if request[CALL] == ("DELETE", "tagging"):
            del store.objects["k"]
            return web.Response(status=204)
        return None

    store.intercept = delete_it
    assert (await store.run({"remove": ["tags"]})).reasons() == {"k": ("failed", "Vanished")}


async def test_where_conditions_are_ignored_an_upload_is_not_left_public(store):
    store.objects = {f"k{n}": Stored(b"public", grants=PUBLIC) for n in range(20)}
    store.obeys_conditions = False

    def upload_first(request):
        if request[CALL] == ("COPY", "") and not is_scratch(request[KEY]):
            store.objects[request[KEY]] = Stored(b"secret")

    store.intercept = upload_first
    results, stop = await run_to_any_end(store)
    assert (store.copies(), type(stop)) == (["k0"], SpecError)
    assert results["k0"].message.endswith("to a new upload; it was made private")
    assert (store.objects["k0"].body, store.objects["k0"].grants) == (b"secret", PRIVATE)


async def test_after_a_later_loss_every_write_that_was_sent_is_verified_and_named(store):
    store.objects = {f"k{n:03}": Stored(headers=HEADERS, tags={"a": "1"}) for n in range(400)}
    lose = without("content-language")
    store.spoil = lambda key, made: replace(lose(made), tags={}) if key > "k100" else made

    results, stop = await run_to_any_end(store)

    harmed = {key for key, now in store.objects.items() if "content-language" not in now.headers}
    assert 0 < len(harmed) <= 64
    assert {key for key, result in results.items() if result.reason == "FieldLost"} == harmed
    assert {*store.copies()} == {k for k, result in results.items() if result.reason != "Stopped"}
    assert all(stored.tags == {"a": "1"} for stored in store.objects.values())
    assert (type(stop), stop.reason) == (BucketError, "FieldLost")


async def test_undo_puts_back_what_a_write_lost(store, tmp_path):
    store.objects["k"] = before = Stored(headers=HEADERS, tags={"a": "1"})
    store.spoil = lambda key, made: replace(without("content-language")(made), tags={})
    store.intercept = lambda r: (
        error(403, "AccessDenied") if r[CALL] == ("PUT", "tagging") else None
    )
    sinks = {"journal_sinks": [FileSink(tmp_path / "journal")]}
    with pytest.raises(SpecError, match="putting it back failed"):
        await store.run(rehearse=False, options=sinks)

    store.spoil, store.intercept = lambda key, made: made, lambda request: None
    arguments = ["--journal", tmp_path / "journal"]
    undone = await asyncio.to_thread(
        with_manifests, "undo", store.policy(), args=arguments, env=ENV
    )
    assert (undone.returncode, store.objects) == (0, {"k": before})


async def test_a_store_whose_copies_get_new_etags_is_no_false_alarm(store):
    store.objects = {f"k{n}": Stored(bytes(600_000)) for n in range(3)}
    store.spoil = lambda key, made: replace(made, etag="f" * 32)
    assert (await store.run()).counts == counts(corrected=3)


async def test_the_extra_requests_are_a_fixed_number_for_each_kind(store):
    async def cost(objects, kinds, memory=None):
        store.objects = {f"k{n:03}.{'abc'[n % kinds]}": Stored() for n in range(objects)}
        store.requests.clear()
        spec = {"limits": {"concurrency": 1}, "options": {"memory": memory}}
        assert (await store.run(**spec)).counts == counts(corrected=objects)
        return len(store.requests)

    for_each_object = 7  # the HEAD, the ACL and the tags, before and after the copy
    for_each_kind = 21  # 16 for the twin; 5 to read the first object again, and both its ends
    for_each_pass = 4  # the listing, and three of the bucket's settings
    for objects, kinds in ((3, 1), (90, 1), (90, 3)):
        expected = for_each_pass + kinds * for_each_kind + objects * for_each_object
        assert await cost(objects, kinds) == expected

    store.requests.clear()
    assert (await store.run()).counts == counts(inSync=90)
    assert Counter(method for method, *_ in store.requests) == {"GET": 1, "HEAD": 90}

    await cost(9, 3, memory := Memory())  # as an operator keeps, from pass to pass
    assert await cost(9, 3, memory) == for_each_pass - 1 + 9 * for_each_object


async def test_the_number_of_kinds_is_bounded(store):
    store.objects = {f"k.x{n}": Stored() for n in range(FINE_KINDS + 50)}
    assert (await store.run()).counts == counts(corrected=FINE_KINDS + 50)
    assert sum(call == "DELETE" for call, *_ in store.requests) == 2 * (FINE_KINDS + 1)


@pytest.mark.parametrize("spec", [{"mode": "Audit"}, {"options": {"dry_run": True}}])
async def test_plan_and_audit_make_and_delete_nothing(store, spec):
    old = datetime.now(UTC) - timedelta(days=1)
    store.objects = {"k": Stored(), f".objmeta-rehearsal-{'0' * 16}": Stored(modified=old)}
    assert (await store.run(**spec)).counts == counts(drifted=1)
    assert {method for method, *_ in store.requests} == {"GET", "HEAD"}


async def test_plan_says_when_apply_would_rehearse(store):
    store.objects = {"a.css": Stored(), "b.css": Stored(), "c.js": Stored()}
    for rehearse in (True, False):
        policy = store.policy(rehearse=rehearse)
        planned = await asyncio.to_thread(with_manifests, "plan", policy, env=ENV)
        assert ("will first rehearse 2 kinds" in planned.stderr) == rehearse


@pytest.mark.parametrize("glob", ["*.css", "dir/k*.css"])
async def test_a_scratch_object_that_a_sigkill_leaves_is_cleared_later(store, tmp_path, glob):
    store.objects = {"dir/k.css": Stored(), "dir/.objmeta-rehearsal-notes.txt": Stored()}
    store.objects["dir/.objmeta-rehearsal-notes.txt"].modified -= timedelta(days=1)
    store.intercept = lambda request: process.kill() if request[CALL][0] == "COPY" else None
    (tmp_path / "p.yaml").write_text(as_yaml(store.policy(selector={"include": [glob]})))
    command = [OBJMETA, "apply", "-f", tmp_path / "p.yaml"]
    process = await asyncio.create_subprocess_exec(*command, env=os.environ | ENV)
    assert await process.wait() == -9
    (left,) = filter(is_scratch, store.objects)
    assert (left[:4], left[-4:]) == ("dir/", ".css")

    store.intercept = lambda request: None
    assert (await store.run(selector={"include": [glob]})).counts == counts(corrected=1)
    assert left in store.objects
    store.objects[left].modified -= timedelta(minutes=61)
    assert (await store.run(selector={"include": [glob]})).counts == counts(inSync=1)
    assert [*store.objects] == ["dir/k.css", "dir/.objmeta-rehearsal-notes.txt"]
