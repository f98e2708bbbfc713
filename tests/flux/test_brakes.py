"""The ways to stop a wrong pass, and the ways that only seem to."""

import asyncio

import pytest

from tests.flux.flux import assert_fails
from tests.flux.page import run_documented
from tests.support.waiting import eventually

OBJECTS = 1200
WRONG, RIGHT = "public, max-age=31536000", "no-cache"


class Site:
    """A bucket that is right, on a store that takes 20 writes a second: a pass lasts a minute."""

    def __init__(self, obs):
        self._obs = obs
        self._keys = obs.fill(OBJECTS, headers={"cache-control": RIGHT})
        obs.emulator.intercept = self._slowly

    def policy(self, value, **more):
        rule = {"set": {"cacheControl": value}}
        return self._obs.policy(rule, name="website", limits={"concurrency": 4}, **more)

    def wrong(self):
        return sum(self._obs.bucket.get(k).headers["cache-control"] == WRONG for k in self._keys)

    def writes(self):
        return len(self._obs.sent("PUT"))

    def hurry(self):
        self._obs.emulator.intercept = None

    async def _slowly(self, request, proceed):
        if request.method == "PUT":
            await asyncio.sleep(0.2)
        return await proceed()


@pytest.fixture
def site(obs):
    return Site(obs)


def begin_wrong_pass(flux, site, **more):
    flux.commit(site.policy(WRONG, **more))
    eventually(lambda: site.wrong() >= 50)
    return site.wrong()


def await_stopped(release, site, since):
    """Returns the number of objects that the pass has written."""
    release.await_condition("InSync", "Suspended", "website")
    written = site.wrong()
    print(f"braked at {since}, stopped at {written} of {OBJECTS}")
    assert written < OBJECTS / 2
    return written


def test_with_the_gate_a_commit_of_suspend_stops_the_pass(flux, release, site):
    flux.start(gate=True)
    since = begin_wrong_pass(flux, site)
    flux.commit(site.policy(WRONG, suspend=True))
    written = await_stopped(release, site, since)
    assert_fails(flux.verdict())
    assert site.wrong() == written

    site.hurry()
    flux.commit(site.policy(RIGHT))
    flux.await_ready()
    assert site.wrong() == 0


def test_with_the_gate_a_revert_stops_the_pass(flux, site):
    flux.start(gate=True)
    begin_wrong_pass(flux, site)
    flux.commit(site.policy(RIGHT))
    flux.await_ready()
    assert site.wrong() == 0
    assert site.writes() < OBJECTS  # Each object that was made wrong took two.


def test_without_the_gate_a_commit_of_suspend_comes_after_every_write(flux, release, site):
    flux.start(gate=False)
    begin_wrong_pass(flux, site)
    wrong_revision = flux.revision
    flux.commit(site.policy(WRONG, suspend=True))
    flux.assert_keeps_waiting(wrong_revision)
    assert release.policy("website")["spec"]["suspend"] is False

    site.hurry()
    flux.await_ready()
    assert release.policy("website")["spec"]["suspend"] is True
    assert site.wrong() == OBJECTS


@pytest.mark.parametrize("gate", [False, True], ids=["no-gate", "gate"])
def test_the_documented_patch_holds_until_it_is_released(flux, release, site, gate):
    flux.start(gate=gate)
    since = begin_wrong_pass(flux, site)
    run_documented(release, '"suspend":true')
    written = await_stopped(release, site, since)
    writes = site.writes()
    assert_fails(flux.verdict())
    assert_fails(flux.reconcile())

    site.hurry()
    flux.commit(site.policy(RIGHT))
    assert_fails(flux.verdict())
    spec = release.policy("website")["spec"]
    assert (spec["suspend"], spec["rules"]) == (True, site.policy(RIGHT)["spec"]["rules"])
    assert (site.wrong(), site.writes()) == (written, writes)

    run_documented(release, '"suspend":false')
    assert flux.reconcile()["status"] == "True"
    assert site.wrong() == 0

    for more in ({"suspend": True}, {}):  # Git has the say again.
        flux.commit(site.policy(RIGHT, **more))
        flux.await_ready()
        assert release.policy("website")["spec"]["suspend"] is bool(more)


@pytest.mark.parametrize("mistake", ["no field manager", "suspend: false in Git"])
def test_flux_undoes_other_patches(flux, release, site, mistake):
    flux.start()
    if mistake == "no field manager":
        since = begin_wrong_pass(flux, site)
        release.kubectl("patch", "omp/website", "--type=merge", '--patch={"spec":{"suspend":true}}')
    else:
        since = begin_wrong_pass(flux, site, suspend=False)
        run_documented(release, '"suspend":true')
    written = await_stopped(release, site, since)
    assert_fails(flux.verdict())

    flux.request()
    eventually(lambda: site.wrong() > written)
    assert release.policy("website")["spec"]["suspend"] is False
