"""Full passes as Indexed Jobs, driven by the real Job controller under the chart's RBAC."""

import base64
import json

from objmeta.sandbox.obs import Account
from tests.cluster.release import complaints, metric
from tests.servers.processes import LOOPBACK
from tests.support.faults import careless_writes
from tests.support.manifests import CACHED, condition, counts, policy, secret
from tests.support.notifications import HOOKED, announce, hook_of, hook_secret
from tests.support.real_buckets import CephBucket, MinioBucket
from tests.support.waiting import eventually

JOBS = {"enabled": True, "maxParallelism": 2}
INDEX = "batch.kubernetes.io/job-completion-index"


def jobs_of(release):
    return release.cluster.get("jobs", None, release.tenant)["items"]


def only_job(release):
    (job,) = eventually(lambda: jobs_of(release))
    return job


def waiting_shards(release, job, count):
    """The Job's pods that have not been run yet, by index."""

    def all_there():
        selector = f"--selector=batch.kubernetes.io/job-name={job['metadata']['name']}"
        pods = release.waiting_pods(release.tenant, selector)
        return len(pods) == count and pods

    return sorted(eventually(all_there), key=lambda pod: pod["metadata"]["annotations"][INDEX])


def run_to_end(release, pods):
    for shard in [release.run_pod(pod) for pod in pods]:
        assert shard.report() == 0


def journal_records(bucket):
    lines = [line for key in bucket.index[:] for line in bucket.get(key).body.splitlines()]
    return [json.loads(line) for line in lines]


def test_a_job_fixes_every_object_though_a_pod_is_killed(release, obs):
    release.install(jobs=JOBS)
    operator = release.start_operator()
    keys = obs.fill(1200, "files/")
    obs.emulator.create_bucket("journals")
    rule = {"set": {"contentDisposition": 'attachment; filename="$(basename)"'}}
    journal = {"bucket": "journals", "prefix": "journal"}
    release.apply_with_keys(obs.policy(rule, parallelism=3, journal=journal, interval="1s"))
    job = only_job(release)
    first, second = waiting_shards(release, job, 2)
    assert not obs.emulator.writes

    hold = obs.hold(lambda request: request.method == "HEAD" and len(obs.emulator.writes) > 200)
    killed = release.run_pod(first)
    assert hold.reached.wait(60)
    eventually(lambda: '"checkpoint":"files/' in killed.termination_file.read_text())
    killed.kill()
    place = json.loads(killed.termination_file.read_text())
    assert killed.report() == 137
    hold.released.set()
    run_to_end(release, [second])
    eventually(lambda: "1 of 2 shards" in condition(release.policy(), "Ready")["message"])
    (retry,) = waiting_shards(release, job, 1)
    assert retry["metadata"]["annotations"][INDEX] == "0"
    fixed = sum("content-disposition" in obs.bucket.get(key).headers for key in keys)
    fixed_by_killed = fixed - release.policy()["status"]["progress"]["objects"]["corrected"]
    obs.emulator.requests.clear()
    last = release.run_pod(retry)
    eventually(lambda: last.sync_volumes() or obs.emulator.requests)
    last.process.wait(60)
    assert min(seen.key for seen in obs.sent("HEAD")) > place["checkpoint"]
    routine = obs.hold(lambda request: True)  # Its status would replace that of the Job.
    assert last.report() == 0

    ready = release.await_ready()
    assert 0 < fixed_by_killed < 600
    uncounted = fixed_by_killed - place["report"]["objects"]["corrected"]
    assert ready["status"]["objects"] == counts(inSync=uncounted, corrected=1200 - uncounted)
    assert (ready["status"]["rules"], ready["status"].get("warnings")) == ([1200], None)
    assert "capped at 2" in condition(ready, "Ready")["message"]
    for key in keys:
        name = key.removeprefix("files/")
        assert (
            obs.bucket.get(key).headers["content-disposition"] == f'attachment; filename="{name}"'
        )
    records = journal_records(obs.emulator.buckets["journals"])
    assert {record["key"] for record in records} == set(keys)
    assert len({record["pass"] for record in records}) == 1
    for value in obs.env.values():
        assert value not in json.dumps(job)
        assert base64.b64encode(value.encode()).decode() not in json.dumps(job)
    assert job["spec"]["template"]["spec"]["automountServiceAccountToken"] is False

    routine.released.set()
    eventually(lambda: release.policy()["status"]["objects"] == counts(inSync=1200))
    assert only_job(release)["metadata"]["uid"] == job["metadata"]["uid"]
    assert complaints(operator) == []


def test_shards_leave_an_older_policy_its_field(release, obs):
    release.install(jobs=JOBS)
    release.start_operator()
    held, free = obs.fill(4, "held/"), obs.fill(6, "free/")
    rule = {"set": {"cacheControl": "no-store"}}
    release.apply_with_keys(obs.policy(rule, name="older", selector={"prefix": "held/"}))
    release.await_ready("older")

    release.apply(obs.policy(parallelism=2))
    run_to_end(release, waiting_shards(release, only_job(release), 2))

    status = release.await_condition("InSync", "ObjectsSkipped")["status"]
    assert status["objects"] == counts(corrected=6, skipped=4)
    assert "the older policy older" in status["findings"][0]["message"]
    assert {obs.bucket.get(key).headers["cache-control"] for key in held} == {"no-store"}
    assert {obs.bucket.get(key).headers["cache-control"] for key in free} == {"max-age=60"}


def test_the_network_values_hold_in_a_shard(release, swift):
    """Swift's address is in the Secret, which can change after the operator has used it."""
    proxy = "http://user:a$$b$(HOME)@localhost:1"
    release.install(jobs=JOBS, allowedEndpoints=["obs.localhost", LOOPBACK], proxy={"https": proxy})
    release.start_operator()
    swift.connect().put_container(release.name)
    bucket = {"provider": "swift", "name": release.name, "secretRef": {"name": "keys"}}
    release.apply(secret(swift.env), policy(bucket, CACHED, parallelism=2))
    pod, _ = waiting_shards(release, only_job(release), 2)

    unlisted = swift.auth_url.replace(LOOPBACK, "localhost")
    release.apply(
        secret(swift.env | {"ST_AUTH": unlisted, "OBJMETA_ALLOWED_ENDPOINTS": "localhost"})
    )
    shard = release.run_pod(pod)

    assert shard.report() == 2
    assert "EndpointRefused" in shard.log()
    assert shard.env["HTTPS_PROXY"] == proxy


def test_an_edit_replaces_the_job_once_its_pods_have_stopped(release, own_cluster, obs):
    release.install(jobs=JOBS)
    operator = release.start_operator()
    obs.fill(10)
    hold = obs.hold(lambda request: request.method == "PUT")
    release.apply_with_keys(obs.policy(parallelism=2))
    old_job = only_job(release)
    shard = release.run_pod(waiting_shards(release, old_job, 2)[0])
    shard.bind()
    assert hold.reached.wait(60)

    release.apply(obs.policy({"set": {"cacheControl": "max-age=600"}}, parallelism=2))
    ending = "--for=jsonpath={.metadata.deletionTimestamp}"
    release.kubectl("wait", ending, f"pod/{shard.name}", "--timeout=90s")
    assert jobs_of(release) == []
    shard.stop()
    shard.report()
    hold.released.set()

    new_job = only_job(release)
    assert new_job["metadata"]["name"] != old_job["metadata"]["name"]
    run_to_end(release, waiting_shards(release, new_job, 2))
    assert release.await_ready()["status"]["objects"] == counts(corrected=10)
    assert obs.cache_controls() == {"max-age=600"}
    assert complaints(operator) == []


def test_a_new_leader_adopts_a_running_job(release, obs):
    release.install(jobs=JOBS, replicaCount=2)
    leader = release.start_operator()
    obs.fill(10)
    release.apply_with_keys(obs.policy(parallelism=2))
    job = only_job(release)
    first, second = waiting_shards(release, job, 2)
    run_to_end(release, [first])

    successor = release.start_operator()
    assert leader.stop() == 0
    eventually(lambda: "leading" in successor.log())
    run_to_end(release, [second])

    assert release.await_ready()["status"]["objects"] == counts(corrected=10)
    assert only_job(release)["metadata"]["uid"] == job["metadata"]["uid"]
    assert complaints(successor) == []


def test_a_deleted_job_is_made_again_and_goes_with_its_policy(release, obs):
    release.install(jobs=JOBS)
    operator = release.start_operator()
    obs.fill(10)
    release.apply_with_keys(obs.policy(parallelism=2))

    release.kubectl("delete", "job", only_job(release)["metadata"]["name"])
    release.await_condition("Ready", "JobFailed")
    waiting_shards(release, only_job(release), 2)

    operator.kill()
    release.kubectl("delete", "omp/test")
    eventually(lambda: not release.cluster.get("jobs,pods", None, release.tenant)["items"], 90)


def test_a_shard_that_loses_fields_is_not_run_again(release, obs):
    release.install(jobs=JOBS)
    release.start_operator()
    obs.fill(40, headers={"content-language": "de"})
    obs.emulator.intercept = careless_writes(obs)
    release.apply_with_keys(obs.policy(parallelism=2, limits={"concurrency": 2}))
    first, _ = waiting_shards(release, only_job(release), 2)

    assert release.run_pod(first).report() == 3

    status = release.await_condition("Stalled", "FieldLost")["status"]
    assert len(obs.emulator.writes) == 1
    assert "contentLanguage (was 'de')" in status["findings"][0]["message"]

    # The failed Job stays for its logs, while the next one comes and is stopped.
    failed = only_job(release)["metadata"]["name"]
    release.apply(obs.policy(parallelism=2))
    eventually(lambda: len(jobs_of(release)) == 2)
    release.apply(obs.policy(suspend=True))
    release.await_condition("InSync", "Suspended")
    assert only_job(release)["metadata"]["name"] == failed
    assert release.cluster.get("pod", first["metadata"]["name"], release.tenant)


def test_conditions_counts_and_warnings_work_across_a_jobs_pods(release, obs):
    release.install(jobs=JOBS)
    release.start_operator()
    obs.fill(20, "teams/a/")
    obs.bucket.put("teams/b/own.css", headers={"cache-control": "private"})
    rules = [
        CACHED
        | {"match": {"include": ["*.css", "teams/a/*", "*.none"], "where": {"cacheControl": ""}}},
        {"match": {"regex": "^teams/(?P<team>[^/]+)/.*s$"}, "set": {"tags": {"team": "$(team)"}}},
    ]
    release.apply_with_keys(obs.policy(*rules, parallelism=2))
    run_to_end(release, waiting_shards(release, only_job(release), 2))

    status = release.await_ready()["status"]
    assert (status["objects"], status["rules"]) == (counts(corrected=21), [21, 1])
    assert [text.partition(":")[0] for text in status["warnings"]] == ["rules[0].match.include[2]"]
    assert obs.cache_controls() == {"max-age=60", "private"}
    assert obs.bucket.get("teams/b/own.css").tags == {"team": "b"}


def test_a_pod_outlives_its_credentials_and_has_the_charts_labels(release, obs):
    volume = {"extraVolumes": [{"name": "x", "emptyDir": {}}]}
    volume["extraVolumeMounts"] = [{"name": "x", "mountPath": "/x"}]
    jobs = JOBS | {"podLabels": {"own": "1"}, "podAnnotations": {"note": "$(a)"}}
    release.install(jobs=jobs, commonLabels={"team": "web"}, logLevel="debug", **volume)
    release.start_operator()
    obs.fill(20)
    release.apply_with_keys(obs.policy(parallelism=2))
    first, second = waiting_shards(release, only_job(release), 2)
    for pod in (first, *release.cluster.get("pods", None, release.namespace)["items"]):
        assert pod["metadata"]["labels"]["team"] == "web"
        assert pod["spec"]["containers"][0]["volumeMounts"][0]["mountPath"] == "/x"
    assert (first["metadata"]["labels"]["own"], first["metadata"]["annotations"]["note"]) == (
        "1",
        "$(a)",
    )

    hold = obs.hold(lambda request: True)
    shard = release.run_pod(first)
    assert hold.reached.wait(60)
    obs.emulator.accounts = {"NEW": Account("new-secret")}
    release.apply(secret({"OBS_ACCESS_KEY_ID": "NEW", "OBS_SECRET_ACCESS_KEY": "new-secret"}))
    shard.sync_volumes()
    hold.released.set()
    assert shard.report() == 0
    run_to_end(release, [second])
    assert release.await_ready()["status"]["objects"] == counts(corrected=20)
    assert '"outcome": "corrected"' in shard.log()


def test_the_pods_together_list_the_bucket_once_more(release, obs):
    release.install(jobs=JOBS | {"maxParallelism": 4})
    release.start_operator()
    obs.emulator.page_size = 10
    obs.fill(800)
    release.apply_with_keys(obs.policy(parallelism=4))
    run_to_end(release, waiting_shards(release, only_job(release), 4))
    assert release.await_ready()["status"]["objects"] == counts(corrected=800)
    assert (len(obs.sent("GET")), len(obs.sent("HEAD"))) == (2 * 80, 2 * 800)


def notify_during_a_job(release, bucket):
    """Of an upload in the range of a pod that is done. Returns the operator and the other pod."""
    release.install(jobs=JOBS, webhook={"enabled": True})
    operator = release.start_operator()
    bucket.keep_versions()
    for number in range(6):
        bucket.put(f"old/{number}")
    release.apply(secret(bucket.env), hook_secret(), bucket.policy(parallelism=2, **HOOKED))
    first, second = waiting_shards(release, only_job(release), 2)
    run_to_end(release, [first])
    bucket.put("new", Tagging="team=web")
    eventually(lambda: announce(hook_of(release, operator), ["new"]) == 202)
    return operator, second


def test_a_notified_key_does_not_wait_for_a_job(release, minio):
    operator, _ = notify_during_a_job(release, bucket := MinioBucket(minio))
    eventually(lambda: metric(operator, "objmeta_notified_objects_total", outcome="corrected"))
    assert bucket.everything("new")["cache-control"] == "max-age=60"
    assert release.policy()["status"]["progress"]["job"]


def test_where_two_copies_could_lose_a_tag_a_notified_key_follows_the_job(release, ceph):
    operator, last_pod = notify_during_a_job(release, bucket := CephBucket(ceph))
    eventually(lambda: metric(operator, "objmeta_notified_objects_total", outcome="skipped"))
    assert "cache-control" not in bucket.everything("new")
    run_to_end(release, [last_pod])
    eventually(lambda: metric(operator, "objmeta_notified_objects_total", outcome="corrected"))
    after = bucket.everything("new")
    assert (after["cache-control"], after["tags"]) == ("max-age=60", {"team": "web"})
    assert metric(operator, "objmeta_notified_objects_total", outcome="skipped") == 1
