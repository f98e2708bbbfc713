"""Writes that fail half done, and writes that an outage keeps from being verified."""

import copy
from dataclasses import replace

import pytest

from objmeta.engine.memory import Memory
from objmeta.policy.scratch import is_scratch
from objmeta.stores.errors import BucketError, SpecError
from tests.stores.test_faulty_copies import run_to_any_end, without
from tests.support.s3_standin import CALL, KEY, StandIn, Stored, error

OWN = {"x-amz-meta-owner": "web", "x-amz-meta-build": "17"}
ONE_AT_A_TIME = {"limits": {"concurrency": 1}}


@pytest.fixture
async def store():
    async with StandIn().serving() as standin:
        standin.objects = {f"k{n:02}": Stored(headers=OWN, tags={"a": "1"}) for n in range(20)}
        standin.before = copy.deepcopy(standin.objects)
        yield standin


def fail_half_done(store, status):
    """A copy that sets Cache-Control deletes the custom keys, and then finds no room."""

    def intercept(request):
        if request[CALL] == ("COPY", "") and "cache-control" in request.headers:
            stored = store.objects[request[KEY]]
            stored.headers = {n: v for n, v in stored.headers.items() if n not in OWN}
            return error(status, "InternalError")
        return None

    store.intercept = intercept


@pytest.mark.parametrize("status", [400, 500, 503])
async def test_a_twin_that_a_failed_copy_harms_protects_the_real_objects(store, status):
    fail_half_done(store, status)
    results, stop = await run_to_any_end(store)
    assert ({r.reason for r in results.values()}, stop) == ({"UnsafeStore"}, None)
    assert (store.objects, store.copies()) == (store.before, [])


@pytest.mark.parametrize("status", [400, 500, 503])
async def test_what_a_failed_copy_dropped_is_put_back_and_reported(store, status):
    fail_half_done(store, status)
    results, stop = await run_to_any_end(store, rehearse=False)
    assert (results["k00"].reason, type(stop)) == ("FieldLost", SpecError)
    assert results["k00"].message.endswith("put back: metadata.build, metadata.owner")
    assert (store.objects, set(store.copies())) == (store.before, {"k00"})


async def test_a_failed_repair_is_not_sent_again_to_a_new_upload(store):
    fail_half_done(store, 500)
    harm, repairs = store.intercept, []

    def upload_during_the_repair(request):
        if request[CALL] == ("COPY", "") and "cache-control" not in request.headers:
            repairs.append(request[KEY])
            store.objects[request[KEY]] = Stored(body=b"a new upload")
            return error(500, "InternalError")
        return harm(request)

    store.intercept = upload_during_the_repair
    results, _ = await run_to_any_end(store, rehearse=False)
    assert (results["k00"].reason, repairs) == ("FieldLost", ["k00"])
    assert "ConcurrentUpload" in results["k00"].message


@pytest.mark.parametrize("rehearse", [True, False])
async def test_a_copy_that_empties_the_file_and_names_the_old_etag_harms_one_at_most(
    store, rehearse
):
    store.spoil = lambda key, made: replace(made, body=b"", etag="")
    store.replies_old_etag = True
    results, _ = await run_to_any_end(store, rehearse=rehearse)
    emptied = [key for key, stored in store.objects.items() if not stored.body]
    expected = ([], "UnsafeStore") if rehearse else (["k00"], "FieldLost")
    assert (emptied, results["k00"].reason) == expected


class Outage:
    """It begins just after the first copy of a real object."""

    def __init__(self, store, status, requests):
        self._status, self.requests_left, self._has_begun = status, requests, False
        store.intercept = self._intercept

    def _intercept(self, request):
        if self._has_begun and self.requests_left > 0:
            self.requests_left -= 1
            return error(self._status, "InternalError")
        self._has_begun |= request[CALL] == ("COPY", "") and not is_scratch(request[KEY])
        return None


@pytest.mark.parametrize("status", [500, 503])
async def test_a_short_outage_after_the_first_copy_is_waited_out(store, status):
    Outage(store, status, requests=9)
    results, stop = await run_to_any_end(store, **ONE_AT_A_TIME)
    assert ({r.outcome for r in results.values()}, len(results), stop) == ({"corrected"}, 20, None)


@pytest.mark.parametrize("status", [500, 503])
@pytest.mark.parametrize("harms", [False, True])
async def test_a_write_before_a_long_outage_is_judged_when_the_store_is_back(store, status, harms):
    outage, memory = Outage(store, status, requests=10**6), Memory()
    store.spoil = lambda key, made: without("x-amz-meta-owner")(made) if harms else made
    results, stop = await run_to_any_end(store, memory=memory, rehearse=False, **ONE_AT_A_TIME)
    assert (type(stop), store.copies()) == (BucketError, ["k00"])
    assert "cannot be verified" in results["k00"].message
    assert "FieldLost" not in (stop.reason, results["k00"].reason)

    outage.requests_left = 0
    results, stop = await run_to_any_end(store, memory=memory, rehearse=False, **ONE_AT_A_TIME)
    if harms:
        assert (results["k00"].reason, store.copies()) == ("FieldLost", ["k00"])
        assert "metadata.owner (was 'web')" in stop.message
    else:
        assert (stop, len(store.copies())) == (None, 20)


async def test_an_object_that_alone_cannot_be_read_after_its_copy_is_harmed(store):
    def intercept(request):
        is_broken = request[KEY] in store.copies() and request[CALL][0] == "HEAD"
        return error(500, "InternalError") if is_broken else None

    store.intercept = intercept
    results, stop = await run_to_any_end(store)
    assert (results["k00"].reason, type(stop), store.copies()) == ("FieldLost", SpecError, ["k00"])


async def test_a_source_that_another_writer_changes_during_a_retry_is_not_removed(store):
    def intercept(request):
        if request[CALL] == ("COPY", ""):
            store.objects["k"].headers["x-amz-meta-build"] = "18"
            store.intercept = lambda request: None
            return error(500, "InternalError")
        return None

    store.objects, store.intercept = {"k": Stored(headers=OWN)}, intercept
    rename = {"set": {"metadata": {"new": "$(metadata.build)"}}, "remove": ["metadata.build"]}
    assert (await store.run(rename, rehearse=False)).reasons() == {
        "k": ("failed", "ConcurrentEdit")
    }
    await store.run(rename, rehearse=False)
    assert store.objects["k"].headers["x-amz-meta-new"] == "18"
