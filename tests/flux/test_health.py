"""What Flux makes of a policy's life, with the examples' health checks."""

import pytest

from tests.flux.flux import KUSTOMIZATION, assert_fails
from tests.flux.page import run_documented
from tests.support.manifests import condition, secret

LONGER = {"set": {"cacheControl": "max-age=600"}}
both_checks = pytest.mark.parametrize("in_sync", [False, True], ids=["ready", "in-sync"])


def website(obs, *rules, **more):
    return obs.policy(*rules, name="website", **more)


def is_write(request):
    return request.method == "PUT"


@both_checks
def test_ready_comes_only_when_the_pass_of_a_new_or_edited_policy_is_done(flux, obs, in_sync):
    obs.fill(20)
    flux.start(in_sync=in_sync)
    for value in ("max-age=60", "max-age=600"):
        hold = obs.hold(is_write)
        flux.commit(website(obs, {"set": {"cacheControl": value}}))
        assert hold.reached.wait(60)
        flux.assert_keeps_waiting()
        hold.released.set()
        flux.await_ready()
        assert obs.cache_controls() == {value}


def test_rename_and_prune_write_nothing(flux, release, obs):
    def names():
        return release.kubectl("get", "omp", "--output=jsonpath={..metadata.name}").stdout.split()

    obs.fill(20)
    flux.start()
    flux.commit(website(obs))
    flux.await_ready()
    assert obs.cache_controls() == {"max-age=60"}
    before = obs.snapshot()
    obs.emulator.requests.clear()

    flux.commit(obs.policy(name="renamed"))
    flux.await_ready()
    assert names() == ["renamed"]
    assert flux.reconcile()["status"] == "True"
    assert release.policy("renamed")["metadata"]["generation"] == 1  # Flux sees no drift.

    flux.commit()
    flux.await_ready()
    assert names() == []
    assert (obs.sent("PUT"), obs.snapshot()) == ([], before)


def test_a_policy_that_is_renamed_and_edited_at_once_has_its_way(flux, release, obs):
    obs.fill(20)
    flux.start(in_sync=True)
    flux.commit(obs.policy(name="old"))
    flux.await_ready()

    flux.commit(website(obs, LONGER))
    # Flux applies before it prunes, so the first pass may give way to the old policy.
    if flux.verdict()["status"] == "False":
        release.await_condition("InSync", "Succeeded", "website")
        assert flux.reconcile()["status"] == "True"
    assert obs.cache_controls() == {"max-age=600"}


@both_checks
def test_a_missing_secret_fails_early_and_needs_no_commit_to_mend(flux, release, obs, in_sync):
    obs.fill(3)
    flux.start(in_sync=in_sync)
    flux.commit(website(obs, bucket={"secretRef": {"name": "late"}}))
    assert_fails(flux.verdict())
    assert "SecretNotFound" in run_documented(release, "describe")

    release.apply(secret(obs.env, "late"))
    release.await_ready("website")
    assert flux.reconcile()["status"] == "True"
    assert obs.cache_controls() == {"max-age=60"}


@both_checks
def test_a_missing_bucket_fails_early_and_not_the_commit_that_mends_it(
    flux, release, operator, obs, in_sync
):
    obs.fill(3)
    flux.start(in_sync=in_sync)
    flux.commit(website(obs, bucket={"name": "misspelt"}))
    assert_fails(flux.verdict())
    assert "NoSuchBucket" in run_documented(release, "describe")

    with operator.away():
        flux.commit(website(obs))
        flux.assert_keeps_waiting()
        stale = release.policy("website")
        assert (stale["metadata"]["generation"], condition(stale, "Ready")["status"]) == (
            2,
            "False",
        )
    flux.await_ready()
    assert obs.cache_controls() == {"max-age=60"}


def test_a_stalled_policy_fails_early(flux, release, obs):
    flux.start()
    flux.commit(website(obs, selector={"include": ["[z-a]"]}))
    assert_fails(flux.verdict())
    assert "InvalidPolicy" in run_documented(release, "describe")


@both_checks
def test_drift_and_a_later_suspension_fail_only_the_check_of_in_sync(flux, release, obs, in_sync):
    obs.fill(3)
    flux.start(in_sync=in_sync)
    for spec, reason in (({"mode": "Audit"}, "ObjectsDrifted"), ({"suspend": True}, "Suspended")):
        flux.commit(website(obs, **spec))
        if in_sync:
            assert_fails(flux.verdict())
        else:
            flux.await_ready()
        assert condition(release.policy("website"), "InSync")["reason"] == reason
    assert obs.cache_controls() == {None}

    flux.commit(website(obs))
    flux.await_ready()
    assert "condition met" in run_documented(release, "--for=condition=InSync")
    assert obs.cache_controls() == {"max-age=60"}


def test_the_check_of_in_sync_waits_while_it_is_unknown(flux, release, obs):
    obs.fill(3)
    flux.start(in_sync=True)
    flux.commit(website(obs))
    flux.await_ready()

    release.apply(
        obs.policy(name="other", parallelism=2)
    )  # Its Job stays, as nobody runs the pods.
    pending = release.await_condition("InSync", "PassPending", "website")
    assert condition(pending, "Ready")["status"] == "True"
    flux.commit(website(obs))
    flux.assert_keeps_waiting()

    release.kubectl("delete", "omp/other")
    flux.await_ready()
    assert condition(release.policy("website"), "InSync")["status"] == "True"


def test_post_build_halves_each_pair_of_dollars(flux, obs):
    (key,) = obs.fill(1)
    written = {"one": "$(key)", "two": "$$(key)", "four": "$$$$(key)", "stage": "${stage}"}
    flux.start()
    flux.patch(KUSTOMIZATION, {"spec": {"postBuild": {"substitute": {"stage": "live"}}}})
    flux.commit(website(obs, {"set": {"metadata": written}}))
    flux.await_ready()
    assert obs.bucket.get(key).metadata == {
        "one": key,
        "two": key,
        "four": "$(key)",
        "stage": "live",
    }

    exempt = website(obs, {"set": {"metadata": {"two": "$$(key)"}}})
    exempt["metadata"]["annotations"] = {"kustomize.toolkit.fluxcd.io/substitute": "disabled"}
    flux.commit(exempt)
    flux.await_ready()
    assert obs.bucket.get(key).metadata["two"] == "$(key)"
