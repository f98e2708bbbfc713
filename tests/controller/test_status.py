import copy
import json

from tests.support.buckets import SwiftBucket
from tests.support.faults import careless_writes
from tests.support.manifests import condition, counts, secret
from tests.support.waiting import eventually

REQUEST = "reconcile.objmeta.dev/requestedAt"


def conditions(resource):
    return [(c["type"], c["status"], c["reason"]) for c in resource["status"]["conditions"]]


def events(api):
    return [(event["type"], event["reason"]) for event in api.events()]


def requested(policy, value):
    policy = copy.deepcopy(policy)
    policy["metadata"]["annotations"] = {REQUEST: value}
    return policy


def test_a_policy_is_fixed_reported_and_left_as_it_was_applied(obs, api, operator, settled):
    obs.fill(30, headers={"cache-control": "x" * 500})
    obs.bucket.put("z-archived", storage_class="COLD")
    api.apply(policy := obs.policy())

    found = settled(policy)

    status = found["status"]
    assert conditions(found) == [
        ("Ready", "True", "Succeeded"),
        ("InSync", "False", "ObjectsSkipped"),
    ]
    assert status["objects"] == counts(corrected=30, skipped=1)
    assert [finding["outcome"] for finding in status["findings"]] == ["skipped"] + [
        "corrected"
    ] * 19
    assert len(status["findings"][1]["changes"][0]["from"]) == 80
    assert found["spec"] == policy["spec"]
    assert not found["metadata"].keys() & {"finalizers", "annotations"}
    assert eventually(lambda: events(api)) == [("Normal", "Corrected")]
    assert operator.metrics("test")["objmeta_objects", "corrected"] == 30
    assert operator.metrics("test")["objmeta_requests_total", "200", "PUT"] == 30

    api.delete(policy)
    eventually(lambda: not operator.metrics("test"))
    assert obs.bucket.get("k000000").headers == {"cache-control": "max-age=60"}


def test_routine_passes_heal_and_are_otherwise_silent(obs, api, operator, settled):
    obs.bucket.put("k", headers={"cache-control": "max-age=60"})
    api.apply(policy := obs.policy(interval="1s"))
    ready_since = condition(settled(policy), "Ready")["lastTransitionTime"]
    hold = obs.hold(lambda request: True)
    assert hold.reached.wait(30)
    assert not condition(api.get(policy), "Reconciling")
    hold.released.set()
    eventually(lambda: len(obs.sent("GET")) >= 3)

    obs.bucket.get("k").headers.clear()

    eventually(lambda: len(events(api)) == 2)
    assert events(api) == [("Normal", "Succeeded"), ("Normal", "Corrected")]
    assert condition(api.get(policy), "Ready")["lastTransitionTime"] == ready_since
    assert len(obs.emulator.writes) == 1


def test_an_outside_writer_shows_in_the_status(obs, api, operator, settled):
    for attempt in "123":
        obs.bucket.put("k")
        api.apply(policy := requested(obs.policy(), attempt))
        found = settled(
            policy, also=lambda status, sent=attempt: status.get("lastHandledReconcileAt") == sent
        )
    assert (
        condition(found, "InSync")["reason"]
        == found["status"]["findings"][0]["reason"]
        == "Reverted"
    )
    eventually(lambda: ("Warning", "Reverted") in events(api))


def test_failed_objects_are_retried_long_before_the_interval(obs, api, operator, settled):
    obs.bucket.put("k")
    obs.deny("obs:object:ModifyObjectMetaData")
    api.apply(policy := obs.policy(interval="1d"))
    found = settled(policy, reason="ObjectsFailed")
    assert condition(found, "Ready")["message"] == "1 object: 1 failed; k: AccessDenied"
    assert operator.metrics("test")["objmeta_ready",] == 0
    obs.deny()
    assert settled(policy)["status"]["objects"] == counts(corrected=1)


def test_a_policy_recovers_when_its_own_namespace_gets_a_working_secret(
    obs, api, operator, settled
):
    api.apply(policy := obs.policy(namespace="tenant"))
    assert not condition(settled(policy, reason="SecretNotFound"), "Stalled")
    api.apply(secret(obs.env | {"OBS_SECRET_ACCESS_KEY": "hunter2"}, namespace="tenant"))
    found = settled(policy, reason="SignatureDoesNotMatch")
    api.apply(secret(obs.env, namespace="tenant"))
    settled(policy)
    assert "hunter2" not in json.dumps([found, api.events("tenant"), operator.log()])


def test_an_invalid_policy_stalls_until_its_spec_is_mended(obs, api, operator, settled):
    api.apply(policy := obs.policy(selector={"include": ["[z-a]"]}))
    found = settled(policy, "Stalled", "InvalidPolicy")
    assert (
        "spec.selector.include[0]: the range z-a runs backwards"
        in condition(found, "Ready")["message"]
    )
    assert not obs.emulator.requests
    api.apply(policy := obs.policy())
    assert conditions(settled(policy)) == [
        ("Ready", "True", "Succeeded"),
        ("InSync", "True", "Succeeded"),
    ]


def test_suspend_stops_the_pass_under_way_and_resuming_reads_everything(
    obs, api, operator, settled
):
    obs.fill(3)
    hold = obs.hold(lambda request: request.method == "HEAD")
    api.apply(policy := obs.policy())
    assert hold.reached.wait(30)
    assert conditions(api.get(policy))[2] == ("Reconciling", "True", "Progressing")

    api.apply(obs.policy(suspend=True))
    assert conditions(settled(policy, "InSync", "Suspended")) == [
        ("Ready", "True", "Suspended"),
        ("InSync", "Unknown", "Suspended"),
    ]
    hold.released.set()
    api.apply(obs.policy(mode="Audit"))
    assert settled(policy, "InSync", "ObjectsDrifted")["status"]["objects"] == counts(drifted=3)
    assert not obs.emulator.writes


def test_parallelism_without_jobs_says_so(obs, api, operator, settled):
    obs.bucket.put("k")
    api.apply(policy := obs.policy(parallelism=4))
    assert "Jobs turned off" in condition(settled(policy), "Ready")["message"]
    assert obs.cache_controls() == {"max-age=60"}


def test_an_obs_and_a_swift_policy_converge_side_by_side(obs, swift, api, operator, settled):
    container = SwiftBucket(swift)
    container.put("k")
    obs.bucket.put("k")
    api.apply(secret(swift.env, "swift"))
    policies = [
        obs.policy(),
        container.policy(name="swift", bucket={"secretRef": {"name": "swift"}}),
    ]
    for policy in policies:
        api.apply(policy)
    assert [settled(policy)["status"]["objects"] for policy in policies] == [
        counts(corrected=1)
    ] * 2
    assert obs.cache_controls() == {container.head("k")["cache-control"]} == {"max-age=60"}


def test_lost_fields_are_logged_and_stall_the_policy_past_a_restart(
    obs, api, start_operator, settled
):
    obs.fill(12, headers={"content-language": "de"})
    obs.emulator.intercept = careless_writes(obs)
    first = start_operator()
    api.apply(policy := obs.policy(limits={"maxChanges": 3, "concurrency": 1}))
    settled(policy, "Stalled", "FieldLost")
    assert (
        "k000000: FieldLost: after the write, other fields differ too: contentLanguage (was 'de')"
        in first.log()
    )

    first.kill()
    obs.emulator.intercept = None
    second = start_operator()
    eventually(lambda: second.metrics("test"))
    assert len(obs.emulator.writes) == 1
    api.apply(requested(policy, "looked at it"))
    settled(policy)


def test_warnings_stand_in_the_status_and_are_announced_once_for_a_generation(
    obs, api, start_operator, settled
):
    obs.bucket.put("a.css")
    unmatched = {"match": {"include": ["*.js"]}, "remove": ["expires"]}
    policy = obs.policy({"set": {"cacheControl": "max-age:60"}}, unmatched, interval="1s")
    first = start_operator()
    api.apply(policy)
    status = settled(policy, also=lambda status: status["objects"]["inSync"])["status"]
    assert status["rules"] == [1, 0]
    assert [text[:8] for text in status["warnings"]] == ["rules[0]", "rules[1]"]

    first.kill()
    start_operator()
    obs.bucket.put("a.js")
    settled(policy, also=lambda status: (status["rules"], len(status["warnings"])) == ([2, 1], 1))
    assert events(api).count(("Warning", "PolicyWarnings")) == 1

    api.apply(policy := obs.policy())
    assert "warnings" not in settled(policy)["status"]
