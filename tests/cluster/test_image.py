import os
import signal
import subprocess
from urllib.parse import urlsplit

import pytest

from tests.servers.image import built_image
from tests.servers.install import actionlint_binary
from tests.servers.processes import LOOPBACK, reserved_port
from tests.support.cli import ROOT
from tests.support.manifests import counts
from tests.support.waiting import eventually


@pytest.mark.timeout(1500)
def test_the_charts_pod_runs_from_the_image_as_its_own_user_and_fixes_a_bucket(
    release, own_cluster, obs
):
    obs.fill(3)
    with built_image() as in_container, reserved_port() as port:
        release.install(port=port)
        (pod,) = eventually(lambda: release.waiting_pods(release.namespace))
        account = own_cluster.kubeconfig_for(release.namespace, release.name).parent
        account.chmod(0o755)
        api, container = urlsplit(own_cluster.issuer), pod["spec"]["containers"][0]
        env = {"KUBERNETES_SERVICE_HOST": api.hostname, "KUBERNETES_SERVICE_PORT": api.port}
        env["OBJMETA_ADDRESS"] = LOOPBACK
        start = in_container(
            *(f"--env={name}={value}" for name, value in env.items()),
            f"--volume={account}:/run/secrets/kubernetes.io/serviceaccount:ro",
        )
        words = [w.replace("$(POD_NAME)", "pod") for w in container["command"] + container["args"]]
        # The shell says who it is, and then becomes the operator.
        command = [*start, "sh", "-c", 'echo $$ "$(id -u)"; exec "$@"', "sh", *words]
        with subprocess.Popen(command, env={"PATH": os.defpath}, stdout=subprocess.PIPE) as buildah:
            process, user = map(int, buildah.stdout.readline().split())
            try:
                release.apply_with_keys(obs.policy())
                assert release.await_ready()["status"]["objects"] == counts(corrected=3)
            finally:
                os.kill(process, signal.SIGTERM)
    assert (user, buildah.returncode, obs.cache_controls()) == (65532, 0, {"max-age=60"})


def test_actionlint_accepts_the_workflows():
    workflows = [*ROOT.glob(".github/workflows/*"), ROOT / "examples/gitops/pull-request.yaml"]
    result = subprocess.run(
        [actionlint_binary(), *workflows], cwd=ROOT, capture_output=True, text=True
    )
    assert (len(workflows), result.returncode, result.stdout + result.stderr) == (3, 0, "")
