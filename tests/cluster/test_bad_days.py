"""What restarts, refusals, rivals and lost namespaces cost, in requests."""

import json
import os
import subprocess
from datetime import UTC, datetime

from tests.cluster.release import CHART, CRD, Release, metric, probe
from tests.servers.install import cluster_tool
from tests.support import faults
from tests.support.cli import OBJMETA, objmeta
from tests.support.manifests import CACHED, condition, counts, secret
from tests.support.obs import OBS_ENV
from tests.support.waiting import eventually

IN_SYNC = {"headers": {"cache-control": "max-age=60"}}


def after_a_pass(release, name="test", since=None):
    def has_passed():
        status = release.policy(name)["status"]
        return status.get("lastPassTime") != since and "progress" not in status and status

    return eventually(has_passed)


def test_a_restart_keeps_what_is_known_of_objects_in_sync_or_drifted(release, obs):
    release.install()
    operator = release.start_operator()
    obs.fill(4000, **IN_SYNC)
    obs.emulator.create_bucket("audited")
    for number in range(4000):
        obs.emulator.buckets["audited"].put(f"k{number}")
    audit = obs.policy(name="audit", bucket={"name": "audited"}, mode="Audit", interval="1d")
    release.apply_with_keys(obs.policy(interval="1d"), audit)
    first = {name: release.await_ready(name)["status"] for name in ("test", "audit")}

    obs.emulator.requests.clear()
    obs.bucket.put("k000007-old", last_modified=datetime(2001, 1, 1, tzinfo=UTC))
    operator = release.restart(operator)
    eventually(lambda: metric(operator, "objmeta_objects", outcome="drifted") == 4000)
    assert not obs.emulator.requests
    assert release.policy()["status"]["nextPassTime"] == first["test"]["nextPassTime"]

    for name in first:  # It brings the next pass forward, and changes nothing of what is known.
        release.kubectl("patch", "omp", name, "--type=merge", '-p={"spec": {"interval": "1m"}}')
    assert release.await_ready()["status"]["objects"] == counts(inSync=4000, corrected=1)
    audited = release.await_ready("audit")["status"]
    assert (audited["objects"], len(audited["findings"])) == (counts(drifted=4000), 20)
    for bucket in ("bucket", "audited"):
        assert sum(seen.bucket == bucket for seen in obs.emulator.requests) <= 1040


def test_the_rotation_goes_on_when_the_operator_restarts_before_every_pass(release, obs):
    release.install()
    keys = obs.fill(3600, **IN_SYNC)
    operator = release.start_operator()
    release.apply_with_keys(obs.policy(interval="1d", fullScanInterval="4d"))
    release.await_ready()
    obs.emulator.requests.clear()
    for _ in range(3):
        assert operator.stop() == 0
        status = release.policy()["status"]
        yesterday = status["schedule"]["rotatedAt"] - 86400
        overdue = {"status": {"schedule": {"passEndedAt": yesterday, "rotatedAt": yesterday}}}
        release.kubectl(
            *("patch", "omp/test", "--subresource=status", "--type=merge"),
            f"-p={json.dumps(overdue)}",
        )
        operator = release.restart(operator)
        after_a_pass(release, since=status["lastPassTime"])
    assert {seen.key for seen in obs.sent("HEAD")} == set(keys)
    assert len(obs.sent("HEAD")) < 3700


def test_a_refused_object_is_retried_by_key_and_journalled_once(release, obs):
    release.install()
    operator = release.start_operator()
    obs.fill(300, **IN_SYNC)
    obs.bucket.put("refused")
    journals = obs.emulator.create_bucket("journals")
    obs.deny("obs:object:ModifyObjectMetaData")
    release.apply_with_keys(
        obs.policy(interval="1d", journal={"bucket": "journals", "prefix": "j"})
    )
    release.await_condition("Ready", "ObjectsFailed")

    obs.emulator.requests.clear()
    eventually(lambda: len(obs.sent("HEAD")) >= 2)
    assert (len(journals.index), {seen.key for seen in obs.emulator.requests}) == (1, {"refused"})
    obs.deny()
    operator = release.restart(operator)
    assert release.await_ready()["status"]["objects"] == counts(inSync=300, corrected=1)
    assert {seen.key for seen in obs.emulator.requests if seen.bucket == "bucket"} == {"refused"}
    (line,) = (entry for entry in map(json.loads, operator.log().splitlines()) if "key" in entry)
    assert (line["policy"], line["key"], line["outcome"], line["changes"]) == (
        f"{release.tenant}/test",
        "refused",
        "corrected",
        [{"field": "cacheControl", "from": None, "to": "max-age=60"}],
    )


def test_neither_a_restart_nor_a_failure_renews_max_changes(release, obs):
    release.install()
    operator = release.start_operator()
    obs.fill(30)

    async def drop_language(request, proceed):
        response = await proceed()
        obs.bucket.get(request["key"]).headers.pop("content-language", None)
        return response

    obs.emulator.intercept = faults.when(lambda request: request.method == "PUT", drop_language)
    rule = {"set": {"cacheControl": "max-age=60", "contentLanguage": "de"}}
    release.apply_with_keys(obs.policy(rule, interval="1d", limits={"maxChanges": 5}))
    release.await_condition("Ready", "ObjectsFailed")
    release.restart(operator)
    release.apply(obs.policy(CACHED, interval="1d", limits={"maxChanges": 5}))
    assert release.await_ready()["status"]["objects"] == counts(inSync=5, drifted=25)
    assert len(obs.emulator.writes) == 5


def test_priority_decides_and_an_outage_at_a_restart_does_not(release, obs):
    release.install()
    operator = release.start_operator()
    obs.fill(30, "a/")
    low = obs.policy({"set": {"cacheControl": "max-age=1"}}, name="a-low", interval="1s")
    high = obs.policy(name="z-high", priority=1, interval="1s", selector={"prefix": "a/"})
    release.apply_with_keys(high, low)
    release.await_ready("z-high")
    skipped = release.await_condition("InSync", "ObjectsSkipped", "a-low")["status"]
    assert "the higher-priority policy z-high" in skipped["findings"][0]["message"]

    outage = faults.when(lambda request: request.query.get("prefix") == "a/", faults.status(500))
    obs.emulator.intercept = outage
    release.restart(operator)
    release.await_condition("Ready", "HTTP500", "z-high")
    after_a_pass(release, "a-low", release.policy("a-low")["status"]["lastPassTime"])
    assert (obs.cache_controls(), len(obs.emulator.writes)) == ({"max-age=60"}, 30)

    path = f"{OBJMETA.parent}{os.pathsep}{os.defpath}"
    obs.emulator.intercept = None
    planned = subprocess.run(
        [
            cluster_tool("kubectl"),
            "objmeta",
            "plan",
            "--from-cluster",
            "a-low",
            "-n",
            release.tenant,
        ],
        env={"PATH": path, "KUBECONFIG": release.cluster.kubeconfig},
        capture_output=True,
        text=True,
    )
    assert (planned.returncode, planned.stdout.count("  a/0")) == (1, 30), planned.stderr
    assert "30 objects skipped: Conflict" in planned.stdout


def test_from_cluster_has_the_callers_rights_alone(release, cluster, obs):
    release.install()
    obs.bucket.put("k")
    release.apply_with_keys(obs.policy())
    release.kubectl("create", "serviceaccount", "reader")
    account = f"--serviceaccount={release.tenant}:reader"
    env = OBS_ENV | {"KUBECONFIG": str(cluster.kubeconfig_for(release.tenant, "reader"))}

    def grant(resource):
        release.kubectl("create", "role", resource, "--verb=get", f"--resource={resource}")
        release.kubectl("create", "rolebinding", resource, f"--role={resource}", account)

    def run(*arguments):
        return objmeta(*arguments, "--from-cluster=test", env=env)

    grant("objectmetadatapolicies")
    eventually(lambda: "cannot read the Secret" in run("plan").stderr)
    assert not obs.emulator.requests
    grant("secrets")
    assert "may not list" in eventually(lambda: (r := run("plan")).returncode == 1 and r).stderr
    assert (run("doctor").returncode, run("inspect", "k").returncode) == (0, 0)
    assert "no policy has spec.journal" in run("undo", "--list").stderr
    assert "--context" in run("plan", "--context=none").stderr


def test_a_namespace_that_is_gone_stops_no_other(release, cluster, obs):
    old = release.new_namespace("old")
    release.install(watchNamespaces=[old, release.tenant], extraArgs=["--resync-interval=1"])
    operator = release.start_operator()
    assert metric(operator, "objmeta_namespace_readable") == 2
    cluster.kubectl("delete", "rolebinding", release.name, "-n", old)  # as its deletion does
    eventually(lambda: metric(operator, "objmeta_namespace_readable") == 1)

    operator = release.restart(operator)
    obs.fill(2)
    release.apply_with_keys(obs.policy())
    release.await_ready()
    assert metric(operator, "objmeta_namespace_readable", watched=old) == 0
    assert probe(operator, "/healthz").is_success
    assert probe(operator, "/readyz").is_success


def test_a_mended_secret_is_noticed_whatever_the_back_off(release, obs):
    release.install()
    operator = release.start_operator()
    obs.fill(2)
    release.apply(secret({"OBS_ACCESS_KEY": "misspelt"}), obs.policy(interval="1d"))
    release.await_condition("Ready", "MissingCredentials")
    assert operator.stop() == 0
    long_failing = '-p={"status": {"schedule": {"failures": 20}}}'
    release.kubectl("patch", "omp/test", "--subresource=status", "--type=merge", long_failing)
    operator = release.restart(operator)
    eventually(lambda: metric(operator, "objmeta_interval_seconds"))

    release.apply(secret(OBS_ENV))
    eventually(lambda: condition(release.policy(), "Ready")["status"] == "True")


def test_another_release_installs_over_the_crd_that_one_has_left(release, cluster):
    release.install()
    release.uninstall()
    with Release(cluster) as other:
        cluster.helm("install", other.name, CHART, f"--namespace={other.namespace}")
    assert cluster.get("crd", CRD)
