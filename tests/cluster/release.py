"""One installation of the chart, and a tenant's namespace to put policies in."""

import json
import secrets
from contextlib import ExitStack
from pathlib import Path

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.servers.kubelet import start_pod
from tests.support.cli import ROOT
from tests.support.manifests import condition, secret
from tests.support.obs import OBS_ENV
from tests.support.releases import RELEASES, released
from tests.support.waiting import eventually

CHART = ROOT / "charts" / "objmeta"
CRD = "objectmetadatapolicies.objmeta.dev"
_CONTAINER = Path(__file__).with_name("container")
# No node fits, so that the kubelets of a throw-away cluster leave the pods to ours.
_UNSCHEDULABLE = {"nodeSelector": {"objmeta.dev/no-such-node": "true"}}


class Release(ExitStack):
    def __init__(self, cluster, show_log=print):
        super().__init__()
        self.cluster = cluster
        self._show_log = show_log  # pytest shows what is printed if the test fails
        self.name = f"objmeta-{secrets.token_hex(3)}"
        self.namespace = self.new_namespace("system")
        self.tenant = self.new_namespace("tenant")
        self.callback(self.uninstall)
        self._started = set()

    def new_namespace(self, role):
        """With the `restricted` Pod Security level, which each pod's existence then proves."""
        name = f"{self.name}-{role}"
        metadata = {"name": name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
        self.cluster.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        self.callback(self.cluster.kubectl, "delete", "namespace", name, "--wait=false")
        # The namespace takes its time, and the next test's operator must not find them.
        policies = ("delete", CRD, "--all", f"--namespace={name}", "--wait=false")
        self.callback(self.cluster.kubectl, *policies, check=False)  # The CRD may not be there.
        return name

    def install(self, chart=CHART, **values):
        """Or upgrades. It serves the tenant alone, unless `watchNamespaces` is given."""
        values_file = self.cluster.new_folder("values") / "values.json"
        values = _UNSCHEDULABLE | {"watchNamespaces": [self.tenant]} | values
        values_file.write_text(json.dumps(values))
        result = self.cluster.helm(
            *("upgrade", "--install", self.name, chart, f"--namespace={self.namespace}"),
            f"--values={values_file}",
            "--take-ownership",  # of the CRD that an earlier test's release has left
        )
        self.cluster.kubectl("wait", "--for=condition=Established", f"crd/{CRD}")
        return result

    def uninstall(self):
        self.cluster.helm(
            "uninstall", self.name, f"--namespace={self.namespace}", "--ignore-not-found"
        )

    def start_operator(self, version=None):
        """Runs a pod of the Deployment that has not been run yet, until it is ready."""
        selector = [f"--selector=app.kubernetes.io/version={version}"] if version else []
        pod = eventually(lambda: self.waiting_pods(self.namespace, *selector))[0]
        operator = self.run_pod(pod)
        container = pod["spec"]["containers"][0]
        operator.url = f"http://{operator.ip}:{container['ports'][0]['containerPort']}"
        operator.wait_until(lambda: "is watching" in operator.log())
        return operator

    def restart(self, operator):
        """In a new pod, as after an upgrade."""
        if operator.process.poll() is None:
            assert operator.stop() == 0
        self.cluster.kubectl("delete", "pod", operator.name, "--force", "-n", self.namespace)
        return self.start_operator()

    def waiting_pods(self, namespace, *more_args):
        pods = self.cluster.get("pods", None, namespace, *more_args)["items"]
        return [pod for pod in pods if pod["metadata"]["uid"] not in self._started]

    def run_pod(self, pod):
        self._started.add(pod["metadata"]["uid"])
        tag = pod["spec"]["containers"][0]["image"].rpartition(":")[2]
        path = [_CONTAINER, *([released(tag) / "operator"] if tag in RELEASES else [])]
        env = {"PYTHONPATH": ":".join(map(str, path)), "OBJMETA_ADDRESS": "$(POD_IP)"}
        running = self.enter_context(start_pod(self.cluster, pod, env))
        self.callback(lambda: self._show_log(f"--- {running.name}\n{running.log()}"))
        return running

    def kubectl(self, *args, **options):
        return self.cluster.kubectl(f"--namespace={self.tenant}", *args, **options)

    def apply(self, *manifests, check=True):
        return self.cluster.apply(*manifests, namespace=self.tenant, check=check)

    def apply_with_keys(self, *policies):
        self.apply(secret(OBS_ENV), *policies)

    def policy(self, name="test"):
        return self.cluster.get("omp", name, self.tenant)

    def await_condition(self, kind, reason, name="test"):
        """Returns the policy once its current generation has this condition for this reason."""
        seen = {}

        def arrived():
            seen.update(self.policy(name))
            found = condition(seen, kind)
            wanted = (reason, seen["metadata"]["generation"])
            return (found.get("reason"), found.get("observedGeneration")) == wanted

        try:
            eventually(arrived)
        except AssertionError:
            raise AssertionError(f"{kind} is not {reason}: {seen.get('status')}") from None
        return seen

    def await_ready(self, name="test"):
        return self.await_condition("Ready", "Succeeded", name)


def probe(operator, path):
    return httpx.get(operator.url + path, trust_env=False, verify=False)


def samples(operator):
    families = text_string_to_metric_families(probe(operator, "/metrics").text)
    return [sample for family in families for sample in family.samples]


def metric(operator, name, **labels):
    """The sum of the series that have these labels."""
    fitting = (each for each in samples(operator) if labels.items() <= each.labels.items())
    return sum(each.value for each in fitting if each.name == name)


def complaints(operator):
    """The log's lines above `info`. Fails if a line is not JSON."""
    lines = map(json.loads, operator.log().splitlines())
    messages = [line["message"] for line in lines if line["level"] != "info"]
    # kopf logs its retry while the API server warms up the cache of a new or changed CRD.
    return [message for message in messages if "storage is (re)initializing" not in message]
