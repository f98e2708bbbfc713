"""A real Kubernetes control plane without nodes, and the clients that drive it."""

import base64
import json
import os
import secrets
import ssl
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import trustme

from tests.servers.install import cluster_tool
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port, scratch_folder

CONTROLLERS = (
    "deployment,replicaset,job,garbagecollector,namespace,serviceaccount,clusterrole-aggregation"
)


class Cluster:
    owned = False

    def __init__(self, kubeconfig, folder):
        self.kubeconfig = kubeconfig
        self._folder = folder

    def kubectl(self, *args, stdin=None, check=True):
        return self._run("kubectl", *args, stdin=stdin, check=check)

    def helm(self, *args, check=True):
        return self._run("helm", *args, check=check)

    def get(self, kind, name=None, namespace=None, *more_args):
        target = [kind, name] if name else [kind]
        result = self.kubectl("get", *target, *_in(namespace), *more_args, "--output=json")
        # --ignore-not-found prints nothing.
        return json.loads(result.stdout) if result.stdout else None

    def apply(self, *manifests, namespace=None, check=True):
        stream = "\n".join(map(json.dumps, manifests))
        return self.kubectl("apply", "--filename=-", *_in(namespace), stdin=stream, check=check)

    def kstatus(self, resource):
        """The health that Flux would see: Current, InProgress, Failed and so on."""
        return self._run("kstatus", stdin=json.dumps(resource)).stdout.strip()

    def kubeconfig_for(self, namespace, service_account):
        """A kubeconfig with a service account's rights, beside its `token` and `ca.crt`."""
        view = self.kubectl("config", "view", "--minify", "--flatten", "--output=json")
        address = json.loads(view.stdout)["clusters"][0]["cluster"]
        return _write_kubeconfig(
            self.new_folder(service_account),
            server=address["server"],
            ca=base64.b64decode(address["certificate-authority-data"]),
            token=self.kubectl("create", "token", service_account, *_in(namespace)).stdout.strip(),
            namespace=namespace,
        )

    def new_folder(self, name):
        """An empty folder that lasts as long as this object's `with` block."""
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self._folder))

    def _run(self, tool, *args, stdin=None, check=True):
        result = subprocess.run(
            [cluster_tool(tool), *args],
            env={"HOME": self._folder, "KUBECONFIG": self.kubeconfig, "PATH": os.defpath},
            input=stdin or "",
            capture_output=True,
            text=True,
        )
        if check and result.returncode:
            raise AssertionError(f"{tool} {' '.join(map(str, args))} failed:\n{result.stderr}")
        return result


class OwnedCluster(Cluster):
    """A cluster whose API server the test may stop and start."""

    owned = True

    def __init__(self, folder, port, etcd_url):
        self._url = f"https://{LOOPBACK}:{port}"
        self._token = secrets.token_hex()
        self._ca = trustme.CA()
        self._processes = ExitStack()
        super().__init__(
            _write_kubeconfig(folder, self._url, self._ca.cert_pem.bytes(), self._token, "default"),
            folder,
        )
        self.issuer, self.ca_file = self._url, folder / "ca.crt"
        certificate = self._ca.issue_cert(LOOPBACK)
        self.signing_key = certificate.private_key_pem.bytes()
        certificate.private_key_and_cert_chain_pem.write_to_path(folder / "serving.pem")
        certificate.private_key_pem.write_to_path(folder / "signing.key")
        (folder / "users.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        self._api_server_flags = [
            f"--etcd-servers={etcd_url}",
            f"--bind-address={LOOPBACK}",
            f"--advertise-address={LOOPBACK}",
            f"--secure-port={port}",
            "--endpoint-reconciler-type=none",  # it would refuse a loopback address
            "--service-cluster-ip-range=10.96.0.0/16",
            "--tls-cert-file=serving.pem",
            "--tls-private-key-file=serving.pem",
            "--token-auth-file=users.csv",
            "--authorization-mode=RBAC",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            f"--service-account-issuer={self._url}",
            "--service-account-key-file=signing.key",
            "--service-account-signing-key-file=signing.key",
        ]

    def start_api_server(self):
        """Returns once it is ready."""
        server = self._start("kube-apiserver", self._api_server_flags)
        trust = ssl.create_default_context(cadata=self._ca.cert_pem.bytes().decode())
        headers = {"Authorization": f"Bearer {self._token}"}
        server.wait_until(lambda: answers(f"{self._url}/readyz", verify=trust, headers=headers))
        self._start_controllers()

    def stop_api_server(self):
        """The controllers go with it: after an outage they would back off for over a minute."""
        self._processes.close()

    def _start_controllers(self):
        flags = [
            f"--kubeconfig={self.kubeconfig}",
            f"--controllers={CONTROLLERS}",
            "--secure-port=0",
            "--leader-elect=false",
        ]
        # It serves no port; its first visible work is the default service account.
        self._start("kube-controller-manager", flags).wait_until(
            lambda: self.get("serviceaccount", "default", "default", "--ignore-not-found")
        )

    def _start(self, tool, flags):
        return self._processes.enter_context(_start(tool, flags, self._folder))


@contextmanager
def run_cluster():
    """etcd, the API server and the controller manager. Pods stay Pending: see kubelet.py."""
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder("cluster"))
        etcd_url = stack.enter_context(_run_etcd(folder))
        cluster = OwnedCluster(folder, stack.enter_context(reserved_port()), etcd_url)
        stack.callback(cluster.stop_api_server)
        cluster.start_api_server()
        yield cluster


@contextmanager
def existing_cluster(kubeconfig):
    """A throw-away cluster that someone else runs, such as kind."""
    with scratch_folder("cluster") as folder:
        # Strict, since without the file kubectl would fall back to a default address.
        yield Cluster(Path(kubeconfig).resolve(strict=True), folder)


@contextmanager
def _run_etcd(folder):
    with reserved_port() as port:
        url = f"http://{LOOPBACK}:{port}"
        flags = [
            "--data-dir=etcd",
            f"--listen-client-urls={url}",
            f"--advertise-client-urls={url}",
            f"--listen-peer-urls=http://{LOOPBACK}:0",
            "--unsafe-no-fsync",
        ]
        with _start("etcd", flags, folder) as etcd:
            etcd.wait_until(lambda: answers(f"{url}/health"))
            yield url


def _start(tool, flags, folder):
    return LoggedProcess(tool, [cluster_tool(tool), *flags], folder)


def _in(namespace):
    return [f"--namespace={namespace}"] if namespace else []


def _write_kubeconfig(folder, server, ca, token, namespace):
    ca_file, token_file, kubeconfig = folder / "ca.crt", folder / "token", folder / "kubeconfig"
    ca_file.write_bytes(ca)
    token_file.write_text(token)
    cluster = {"server": server, "certificate-authority": str(ca_file)}
    context = {"cluster": "test", "user": "test", "namespace": namespace}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"tokenFile": str(token_file)}}],
        "contexts": [{"name": "test", "context": context}],
        "current-context": "test",
    }
    kubeconfig.touch(mode=0o600)
    kubeconfig.write_text(json.dumps(config))
    return kubeconfig
