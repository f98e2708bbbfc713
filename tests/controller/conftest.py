"""The real operator as a process, on the embedded API. tests/cluster has a real API server."""

from contextlib import ExitStack

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from objmeta.sandbox.cluster import embedded_cluster
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port
from tests.support.cli import OBJMETA
from tests.support.manifests import condition, secret
from tests.support.obs import OBS_ENV
from tests.support.waiting import eventually


class Operator(LoggedProcess):
    def __init__(self, folder, kubeconfig, port, arguments):
        self.url = f"http://{LOOPBACK}:{port}"
        command = [OBJMETA, "run", "-A", f"--port={port}", f"--address={LOOPBACK}", *arguments]
        super().__init__(f"operator-{port}", command, folder, {"KUBECONFIG": str(kubeconfig)})

    def get(self, path):
        return httpx.get(self.url + path, trust_env=False, timeout=30)

    def metrics(self, policy):
        """The policy's samples, by name and remaining labels."""
        return {
            (
                sample.name,
                *(v for n, v in sample.labels.items() if n not in ("namespace", "policy")),
            ): sample.value
            for family in text_string_to_metric_families(self.get("/metrics").text)
            for sample in family.samples
            if sample.labels.get("policy") == policy
        }


@pytest.fixture
def api(tmp_path):
    with embedded_cluster(tmp_path) as cluster:
        cluster.apply(secret(OBS_ENV))
        yield cluster


@pytest.fixture
def start_operator(api, tmp_path):
    with ExitStack() as stack:

        def start(*arguments, kubeconfig=api.kubeconfig, webhook=False):
            port = stack.enter_context(reserved_port())
            if webhook:
                hooks = stack.enter_context(reserved_port())
                arguments += (f"--webhook-port={hooks}",)
            operator = stack.enter_context(Operator(tmp_path, kubeconfig, port, arguments))
            operator.hooks = webhook and f"http://{LOOPBACK}:{hooks}"
            stack.callback(lambda: print(operator.log()))
            operator.wait_until(lambda: answers(f"{operator.url}/readyz"))
            return operator

        yield start


@pytest.fixture
def operator(start_operator):
    return start_operator()


@pytest.fixture
def settled(api):
    """Waits until the policy's current generation has a condition's reason, and returns it."""

    def wait(policy, kind="Ready", reason="Succeeded", also=lambda status: True):
        def probe():
            found = api.get(policy)
            status = found.get("status", {})
            is_current = status.get("observedGeneration") == found["metadata"]["generation"]
            return (
                is_current
                and condition(found, kind).get("reason") == reason
                and also(status)
                and found
            )

        return eventually(probe)

    return wait
