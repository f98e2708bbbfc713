"""A real kustomize-controller, for which the test plays source-controller's part."""

import hashlib
import io
import json
import secrets
import shutil
import tarfile
import threading
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import yaml

from tests.cluster.release import metric
from tests.servers.install import (
    KUSTOMIZE_CONTROLLER,
    SOURCE_CONTROLLER,
    flux_manifests,
    kustomize_controller_binary,
)
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port
from tests.support.cli import ROOT
from tests.support.manifests import condition
from tests.support.waiting import eventually

EXAMPLES = ROOT / "examples" / "gitops" / "flux"
NAMESPACE = "flux-system"
KUSTOMIZATION = "kustomization/bucket-policies"
REPOSITORY = {
    "apiVersion": "source.toolkit.fluxcd.io/v1",
    "kind": "GitRepository",
    "metadata": {"name": "flux-system", "namespace": NAMESPACE},
    "spec": {"url": "https://git.example.com/never-fetched.git", "interval": "1m"},
}


def install_crds(cluster):
    for module in (KUSTOMIZE_CONTROLLER, SOURCE_CONTROLLER):
        crds = f"--filename={flux_manifests(module) / 'crd' / 'bases'}"
        cluster.kubectl("apply", "--server-side", crds)
        cluster.kubectl("wait", "--for=condition=Established", crds)
    cluster.kubectl("create", "namespace", NAMESPACE)


def assert_fails(verdict):
    """On the policy `website`, and not by the timeout."""
    assert (verdict["status"], verdict["reason"]) == ("False", "HealthCheckFailed"), verdict
    assert "failed early" in verdict["message"]
    assert "[ObjectMetadataPolicy/web/website status: 'Failed']" in verdict["message"]


class Flux(ExitStack):
    def __init__(self, cluster):
        super().__init__()
        self._cluster = cluster
        self._artifacts = cluster.new_folder("artifacts")
        self._artifacts_url = self.enter_context(_serve(self._artifacts))
        self.revision = None

    def start(self, *, gate=True, in_sync=False):
        """Runs the controller, and applies policies.yaml. The options are the two patches."""
        self._run_controller(self._controller_args(gate))
        self._cluster.apply(REPOSITORY)
        self.callback(self.kubectl, "delete", "gitrepository", "--all")
        patches = [{"path": "in-sync.yaml"}] if in_sync else []
        folder = self._copy_of(EXAMPLES)
        build = {"resources": ["policies.yaml"], "patches": patches}
        (folder / "kustomization.yaml").write_text(yaml.safe_dump(build))
        self.kubectl("apply", f"--kustomize={folder}")
        self.callback(self._remove)

    def _remove(self):
        """Without the controller, which may be in a health check that a failed test left."""
        self._controller.kill()
        if self.kubectl("get", KUSTOMIZATION, "--ignore-not-found").stdout:
            self.patch(KUSTOMIZATION, {"metadata": {"finalizers": None}})
            self.kubectl("delete", KUSTOMIZATION, "--ignore-not-found")

    def commit(self, *manifests):
        """Makes these the whole of the folder `policies`, in a new revision."""
        sha = secrets.token_hex(20)
        archive = self._artifacts / f"{sha}.tar.gz"
        with tarfile.open(archive, "w:gz") as tar:
            folder = tarfile.TarInfo("policies")
            folder.type, folder.mode = tarfile.DIRTYPE, 0o755
            tar.addfile(folder)
            for manifest in manifests:
                text = yaml.safe_dump(manifest).encode()
                file = tarfile.TarInfo(f"policies/{manifest['metadata']['name']}.yaml")
                file.size = len(text)
                tar.addfile(file, io.BytesIO(text))
        self.revision = f"main@sha1:{sha}"
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        ready = {"type": "Ready", "status": "True", "reason": "Succeeded", "message": ""}
        status = {
            "observedGeneration": 1,
            "conditions": [ready | {"lastTransitionTime": now}],
            "artifact": {
                "url": f"{self._artifacts_url}/{archive.name}",
                "path": archive.name,
                "digest": f"sha256:{hashlib.sha256(archive.read_bytes()).hexdigest()}",
                "revision": self.revision,
                "lastUpdateTime": now,
            },
        }
        self.patch("gitrepository/flux-system", {"status": status}, "--subresource=status")

    def kubectl(self, *args):
        return self._cluster.kubectl(f"--namespace={NAMESPACE}", *args)

    def patch(self, resource, change, *options):
        self.kubectl("patch", resource, "--type=merge", f"--patch={json.dumps(change)}", *options)

    def kustomization(self):
        return self._cluster.get(KUSTOMIZATION, None, NAMESPACE)

    def request(self):
        """As `flux reconcile` does, in place of the wait for an interval."""
        token = secrets.token_hex(4)
        request = f"reconcile.fluxcd.io/requestedAt={token}"
        self.kubectl("annotate", "--overwrite", KUSTOMIZATION, request)
        return token

    def reconcile(self):
        """The verdict of a reconciliation that begins after this call."""
        token = self.request()
        eventually(lambda: self.kustomization()["status"].get("lastHandledReconcileAt") == token)
        return self.verdict()

    def verdict(self):
        """The first Ready for the last commit that is not Unknown. The timeout is far later."""

        def given():
            found = self.kustomization()
            ready = condition(found, "Ready")
            is_ours = found["status"].get("lastAttemptedRevision") == self.revision
            return is_ours and ready.get("status") in ("True", "False") and ready

        return eventually(given, timeout=120)

    def await_ready(self):
        verdict = self.verdict()
        assert verdict["status"] == "True", verdict
        assert self.kustomization()["status"]["lastAppliedRevision"] == self.revision

    def assert_keeps_waiting(self, revision=None):
        """The health check judges the policies as they now are, and still gives no verdict."""

        def is_checking():
            healthy = condition(self.kustomization(), "Healthy")
            is_ours = (revision or self.revision) in healthy.get("message", "")
            return is_ours and healthy["status"] == "Unknown"

        def reads():
            return metric(self._controller, "rest_client_requests_total", method="GET")

        eventually(is_checking)
        # A round reads each policy once, and the next begins only if that gave no verdict.
        enough = reads() + len(self.kustomization()["status"]["inventory"]["entries"]) + 1
        eventually(lambda: reads() >= enough or not is_checking())
        assert is_checking(), condition(self.kustomization(), "Ready")

    def _controller_args(self, gate):
        """Those of the controller's own Deployment, through the example's patch if `gate`."""
        manifest = flux_manifests(KUSTOMIZE_CONTROLLER) / "manager" / "deployment.yaml"
        text = manifest.read_text()
        if gate:
            folder = self._copy_of(EXAMPLES / "flux-system")
            (folder / "gotk-components.yaml").write_text(text)
            (folder / "gotk-sync.yaml").write_text(yaml.safe_dump(REPOSITORY))
            text = self.kubectl("kustomize", folder).stdout
        (deployment,) = (each for each in yaml.safe_load_all(text) if each["kind"] == "Deployment")
        return deployment["spec"]["template"]["spec"]["containers"][0]["args"]

    def _run_controller(self, args):
        metrics, health = (f"{LOOPBACK}:{self.enter_context(reserved_port())}" for _ in range(2))
        local = [f"--metrics-addr={metrics}", f"--health-addr={health}"]
        command = [kustomize_controller_binary(), *args, *local, "--enable-leader-election=false"]
        folder = self._cluster.new_folder("flux")
        env = {"KUBECONFIG": str(self._cluster.kubeconfig), "TMPDIR": str(folder)}
        controller = self.enter_context(LoggedProcess("kustomize-controller", command, folder, env))
        self.callback(lambda: print(f"--- {controller.name}\n{controller.log()}"))
        controller.url = f"http://{metrics}"
        controller.wait_until(lambda: answers(f"http://{health}/readyz"))
        self._controller = controller

    def _copy_of(self, folder):
        return shutil.copytree(folder, self._cluster.new_folder("example"), dirs_exist_ok=True)


@contextmanager
def _serve(folder):
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer((LOOPBACK, 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}"
        finally:
            server.shutdown()
