"""A policy's life, as kubectl and Flux see it."""

import asyncio
import json
import re
from contextlib import aclosing

import pytest

from objmeta.controller.kube import Kube, log_in
from objmeta.controller.metrics import Metrics
from objmeta.controller.reconciler import Reconciler
from objmeta.controller.resource import Resource
from objmeta.controller.services import Services
from tests.cluster.release import complaints, metric, probe, samples
from tests.support.engine import open_runtime
from tests.support.manifests import CACHED, condition, counts, secret
from tests.support.waiting import eventually

LONGER = {"set": {"cacheControl": "max-age=600"}}
REQUEST = "reconcile.objmeta.dev/requestedAt"


@pytest.fixture
def operator(release):
    release.install()
    return release.start_operator()


@pytest.mark.parametrize("scope", ["cluster", "namespaces"])
def test_install_apply_wait(release, cluster, obs, scope):
    other = release.new_namespace("other")
    release.install(watchNamespaces=[] if scope == "cluster" else [release.tenant, other])
    operator = release.start_operator()
    obs.fill(3, "a/")
    obs.fill(2, "b/")

    release.apply_with_keys(obs.policy(selector={"prefix": "a/"}))
    cluster.apply(secret(obs.env), obs.policy(selector={"prefix": "b/"}), namespace=other)
    for namespace in (release.tenant, other):
        cluster.kubectl(
            "wait", "--for=condition=Ready", "omp/test", "--timeout=60s", "-n", namespace
        )

    assert obs.cache_controls() == {"max-age=60"}
    header, row = release.kubectl("get", "omp").stdout.splitlines()
    assert header.split() == ["NAME", "BUCKET", "MODE", "READY", "INSYNC", "AGE", "STATUS"]
    assert re.fullmatch(r"test +bucket +Enforce +True +True +\w+ +3 objects: 3 corrected", row)
    event = r"Normal +Corrected +\w+ +objmeta +3 objects: 3 corrected"
    eventually(lambda: re.search(event, release.kubectl("describe", "omp/test").stdout))
    (pod,) = cluster.get("pods", None, release.namespace)["items"]
    for kind in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert probe(operator, pod["spec"]["containers"][0][kind]["httpGet"]["path"]).is_success
    assert operator.stop() == 0
    assert complaints(operator) == []


def test_kstatus_follows_a_policy_through_its_edits(release, cluster, obs):
    release.install()
    obs.fill(3)
    release.apply_with_keys(obs.policy())
    assert release.policy()["status"] == {"observedGeneration": -1}
    assert cluster.kstatus(release.policy()) == "InProgress"

    release.start_operator()
    ready = release.await_ready()
    assert (cluster.kstatus(ready), ready["status"]["observedGeneration"]) == ("Current", 1)

    hold = obs.hold(lambda request: request.method == "PUT")
    release.apply(obs.policy(LONGER))
    assert cluster.kstatus(release.await_condition("Reconciling", "Progressing")) == "InProgress"
    hold.released.set()
    ready = release.await_ready()
    assert (cluster.kstatus(ready), ready["status"]["observedGeneration"]) == ("Current", 2)
    assert obs.cache_controls() == {"max-age=600"}

    release.apply(obs.policy(selector={"include": ["[z-a]"]}))
    stalled = release.await_condition("Stalled", "InvalidPolicy")
    assert (cluster.kstatus(stalled), stalled["status"]["observedGeneration"]) == ("Failed", 3)

    release.apply(obs.policy(suspend=True))
    assert cluster.kstatus(release.await_condition("InSync", "Suspended")) == "Current"


def test_request_annotation_and_suspend(release, obs, operator):
    obs.fill(2)
    release.apply_with_keys(obs.policy())
    release.await_ready()

    def upload_and_request(token):
        obs.fill(1, token)
        release.kubectl("annotate", "--overwrite", "omp/test", f"{REQUEST}={token}")
        handled = f"--for=jsonpath={{.status.lastHandledReconcileAt}}={token}"
        release.kubectl("wait", handled, "omp/test", "--timeout=60s")

    upload_and_request("first")
    assert release.policy()["status"]["objects"] == counts(inSync=2, corrected=1)

    release.apply(obs.policy(suspend=True))
    assert condition(release.await_condition("InSync", "Suspended"), "Ready")["status"] == "True"
    obs.emulator.requests.clear()
    upload_and_request("second")
    assert not obs.emulator.requests

    release.apply(obs.policy())
    resumed = release.await_condition("InSync", "Succeeded")
    assert resumed["status"]["objects"] == counts(inSync=3, corrected=1)


def test_a_policy_waits_for_a_secret_of_its_own_namespace(release, cluster, obs):
    other = release.new_namespace("other")
    release.install(watchNamespaces=[release.tenant, other])
    operator = release.start_operator()
    obs.fill(2)
    cluster.apply(secret(obs.env), namespace=other)

    release.apply(obs.policy())
    assert cluster.kstatus(release.await_condition("Ready", "SecretNotFound")) == "InProgress"
    assert not obs.emulator.requests
    assert probe(operator, "/healthz").is_success

    release.apply(secret(obs.env))
    assert release.await_ready()["status"]["objects"] == counts(corrected=2)


def test_a_pass_changes_nothing_but_the_status(release, obs, operator):
    obs.fill(2)
    rule = {"set": {"metadata": {"Name": "$(basename)"}}, "match": {"maxSize": "1Mi"}}
    manifest = json.dumps(obs.policy(CACHED, rule))
    server_side = ("--server-side", "--field-manager=gitops", "--filename=-")
    release.apply_with_keys()
    release.kubectl("apply", *server_side, stdin=manifest)
    release.await_ready()

    before = release.cluster.get("omp", "test", release.tenant, "--show-managed-fields")
    assert release.kubectl("diff", *server_side, stdin=manifest).stdout == ""
    assert release.kubectl("diff", "--filename=-", stdin=manifest).stdout == ""
    release.kubectl("apply", *server_side, stdin=manifest)

    metadata = before["metadata"]
    assert release.policy()["metadata"]["resourceVersion"] == metadata["resourceVersion"]
    assert not {"annotations", "labels", "finalizers"} & metadata.keys()
    others = [each for each in metadata["managedFields"] if each["manager"] != "gitops"]
    assert [(each["manager"], list(each["fieldsV1"])) for each in others] == [
        ("objmeta", ["f:status"])
    ]


def test_a_policy_deletes_at_once_with_the_operator_down(release, obs, operator):
    obs.fill(2)
    release.apply_with_keys(obs.policy())
    release.await_ready()
    operator.kill()

    release.kubectl("delete", "omp/test", "--wait=false")

    assert release.cluster.get("omp", None, release.tenant)["items"] == []
    assert obs.cache_controls() == {"max-age=60"}


async def test_a_pass_does_not_report_to_a_new_policy_of_the_same_name(release, obs, monkeypatch):
    """A reconciler on its own is one whose watch has not yet told it of the deletion."""
    release.install()
    obs.fill(1)
    hold = obs.hold(lambda request: request.method == "PUT")
    release.apply_with_keys(obs.policy())
    monkeypatch.setenv("KUBECONFIG", str(release.cluster.kubeconfig))
    successor = asyncio.Future()

    async with open_runtime() as runtime, aclosing(Kube(await log_in())) as kube:
        services = Services(kube, runtime, Metrics(), jobs=None)
        reconciler = Reconciler(Resource.of(release.policy()), services, successor.set_result)
        running = asyncio.create_task(reconciler.run())
        assert await asyncio.to_thread(hold.reached.wait, 60)
        release.kubectl("delete", "omp/test")
        release.apply(obs.policy(LONGER))
        hold.released.set()
        await asyncio.wait_for(running, 60)

    assert successor.result().uid == release.policy()["metadata"]["uid"]
    assert release.policy()["status"] == {"observedGeneration": -1}


@pytest.mark.parametrize("finalizers", [[], ["example.com/lingering"]], ids=["gone", "lingering"])
def test_work_and_metrics_go_with_their_policy(release, obs, operator, finalizers):
    obs.fill(3)
    manifest = obs.policy()
    manifest["metadata"]["finalizers"] = finalizers
    release.apply_with_keys(manifest)
    release.await_ready()
    ours = {"namespace": release.tenant, "policy": "test"}
    assert metric(operator, "objmeta_objects", outcome="corrected", **ours) == 3
    assert metric(operator, "objmeta_requests_total", **ours) == len(obs.emulator.requests)
    assert metric(operator, "objmeta_last_success_timestamp_seconds", **ours) > 0

    obs.emulator.requests.clear()
    release.kubectl("delete", "omp/test", "--wait=false")

    eventually(lambda: not any("policy" in each.labels for each in samples(operator)))
    assert not obs.emulator.requests
    if finalizers:
        release.kubectl("patch", "omp/test", "--type=merge", '-p={"metadata":{"finalizers":[]}}')


def test_parallelism_without_jobs_says_so(release, obs, operator):
    obs.fill(3)
    release.apply_with_keys(obs.policy(parallelism=4))

    assert "has Jobs turned off" in condition(release.await_ready(), "Ready")["message"]
    assert obs.cache_controls() == {"max-age=60"}
