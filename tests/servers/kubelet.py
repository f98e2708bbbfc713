"""Plays the kubelet: runs a pod's first container as a local process and reports on it.

Probes, restarts and volumes other than a Secret's, a token's or an annotation's are not played.
"""

import base64
import json
import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from tests.servers.processes import LoggedProcess

INSTALLED_COMMANDS = Path(sys.executable).parent
TERMINATION_MESSAGE_LIMIT = 4096
ADDRESS_CLAIM_PORT = 19999


def start_pod(cluster, pod, extra_env=None):
    """Starts `pod`, as read from the API server, and marks it Running.

    Values of `extra_env` may hold $(POD_IP), the loopback address that this pod alone has.
    """
    with ExitStack() as on_failure:
        running = on_failure.enter_context(PodProcess(cluster, pod, extra_env or {}))
        running.mark_running()
        on_failure.pop_all()
    return running


class PodProcess(LoggedProcess):
    def __init__(self, cluster, pod, extra_env):
        self._cluster = cluster
        self._pod = pod
        self._namespace = pod["metadata"]["namespace"]
        self._container = pod["spec"]["containers"][0]
        self._started_at = _now()
        folder = cluster.new_folder("pod")
        self.termination_file = folder / "termination-log"
        self.termination_file.touch()
        self._mounts = {
            mount["mountPath"]: folder / mount["name"]
            for mount in self._container.get("volumeMounts", [])
        }
        self.sync_volumes()
        with ExitStack() as held:
            self.ip = held.enter_context(_claimed_address())
            self.env = env = self._declared_env()
            env |= {name: _expand(text, {"POD_IP": self.ip}) for name, text in extra_env.items()}
            words = self._container["command"] + self._container.get("args", [])
            program, *args = (_expand(word, env) for word in words)
            command = [INSTALLED_COMMANDS / program, *args]
            super().__init__(pod["metadata"]["name"], command, folder, self._implied_env() | env)
            self._held = held.pop_all()

    def __exit__(self, *exception):
        self.kill()
        self._held.close()

    def stop(self):
        """Sends SIGTERM, then SIGKILL after the pod's grace period. Returns the exit code."""
        self.process.terminate()
        try:
            self.process.wait(self._pod["spec"]["terminationGracePeriodSeconds"])
        except subprocess.TimeoutExpired:
            self.kill()
        return self._exit_code()

    def sync_volumes(self):
        """A volume is a folder, which a variable that names its mount is pointed at."""
        for folder in self._mounts.values():
            (volume,) = (v for v in self._pod["spec"]["volumes"] if v["name"] == folder.name)
            if name := volume.get("secret", {}).get("secretName"):
                folder.mkdir(exist_ok=True)
                for key, text in self._cluster.get("secret", name, self._namespace)["data"].items():
                    (folder / key).write_bytes(base64.b64decode(text))
            for item in volume.get("downwardAPI", {}).get("items", ()):
                self._pod = self._cluster.get("pod", self._pod["metadata"]["name"], self._namespace)
                folder.mkdir(exist_ok=True)
                (folder / item["path"]).write_text(self._field(item["fieldRef"]["fieldPath"]))
            is_for_the_api = folder.name.startswith("kube-api-access-")  # see _implied_env
            for source in () if is_for_the_api else volume.get("projected", {}).get("sources", ()):
                wanted, account = (
                    source["serviceAccountToken"],
                    self._pod["spec"]["serviceAccountName"],
                )
                token = self._cluster.kubectl(
                    *("create", "token", account, f"--namespace={self._namespace}"),
                    f"--audience={wanted['audience']}",
                    f"--duration={wanted['expirationSeconds']}s",
                )
                folder.mkdir(exist_ok=True)
                (folder / wanted["path"]).write_text(token.stdout)

    def bind(self):
        """Puts the pod on a node. Only then does its deletion wait for its end to be reported."""
        binding = {
            "apiVersion": "v1",
            "kind": "Binding",
            "metadata": {"name": self.name},
            "target": {"kind": "Node", "name": "played"},
        }
        path = f"/api/v1/namespaces/{self._namespace}/pods/{self.name}/binding"
        self._cluster.kubectl("create", f"--raw={path}", "--filename=-", stdin=json.dumps(binding))

    def mark_running(self):
        self._patch_status("Running", {"running": {"startedAt": self._started_at}})

    def report(self, timeout=120):
        """Waits for the end and tells the API server of it. Returns the exit code."""
        try:
            self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise self._failure(f"was still running after {timeout} s") from None
        exit_code = self._exit_code()
        message = self.termination_file.read_bytes()[:TERMINATION_MESSAGE_LIMIT]
        terminated = {
            "exitCode": exit_code,
            "reason": "Error" if exit_code else "Completed",
            "message": message.decode(errors="replace"),
            "startedAt": self._started_at,
            "finishedAt": _now(),
        }
        self._patch_status("Failed" if exit_code else "Succeeded", {"terminated": terminated})
        return exit_code

    def _exit_code(self):
        """As a container runtime gives it: death by a signal is 128 plus its number."""
        code = self.process.returncode
        return 128 - code if code < 0 else code

    def _patch_status(self, phase, state):
        ready = phase == "Running"
        container = {"name": self._container["name"], "image": self._container["image"]}
        status = {
            "phase": phase,
            "podIP": self.ip,
            "podIPs": [{"ip": self.ip}],
            "startTime": self._started_at,
            "conditions": [{"type": "Ready", "status": str(ready), "lastTransitionTime": _now()}],
            "containerStatuses": [{**container, "ready": ready, "state": state}],
        }
        self._cluster.kubectl(
            "patch",
            f"pod/{self.name}",
            f"--namespace={self._namespace}",
            "--subresource=status",
            "--type=merge",
            f"--patch={json.dumps({'status': status})}",
        )

    def _implied_env(self):
        """What stands in for the image's PATH and the mounted service account token."""
        env = {"PATH": f"{INSTALLED_COMMANDS}{os.pathsep}{os.defpath}"}
        spec = self._pod["spec"]
        if spec.get("automountServiceAccountToken", True):
            kubeconfig = self._cluster.kubeconfig_for(self._namespace, spec["serviceAccountName"])
            env["KUBECONFIG"] = str(kubeconfig)
        return env

    def _declared_env(self):
        if "envFrom" in self._container:
            raise NotImplementedError("envFrom is not played")
        env = {}
        for variable in self._container.get("env", []):
            match variable.get("valueFrom"):
                case None:
                    value = _expand(variable.get("value", ""), env)
                case {"fieldRef": {"fieldPath": path}}:
                    value = self._field(path)
                case {"secretKeyRef": reference}:
                    value = self._secret_value(reference)
                case source:
                    raise NotImplementedError(f"{source} is not played")
            if value == self._container["terminationMessagePath"]:
                value = str(self.termination_file)
            if value is not None:
                env[variable["name"]] = str(self._mounts.get(value, value))
        return env

    def _field(self, path):
        if path == "status.podIP":
            return self.ip
        if entry := re.fullmatch(r"metadata\.(annotations|labels)\['(.+)'\]", path):
            return self._pod["metadata"].get(entry[1], {}).get(entry[2], "")
        section, field = path.split(".")
        return self._pod[section].get(field, "")

    def _secret_value(self, reference):
        name, key = reference["name"], reference["key"]
        secret = self._cluster.get("secret", name, self._namespace, "--ignore-not-found") or {}
        if key in secret.get("data", {}):
            return base64.b64decode(secret["data"][key]).decode()
        assert reference.get("optional"), f"the pod needs the key {key} of the Secret {name}"
        return None


def _expand(text, env):
    """Kubernetes' rules: $(NAME) is replaced if NAME is defined, and $$ is one $."""
    return re.sub(
        r"\$\$|\$\(([^)]*)\)",
        lambda found: "$" if found[0] == "$$" else env.get(found[1], found[0]),
        text,
    )


@contextmanager
def _claimed_address():
    """A loopback address that no other pod has, in any test worker: a bound socket is the claim."""
    with socket.socket(type=socket.SOCK_DGRAM) as claim:
        for host in range(2, 255):
            address = f"127.0.0.{host}"
            try:
                claim.bind((address, ADDRESS_CLAIM_PORT))
            except OSError:
                continue
            yield address
            return
    raise RuntimeError("no loopback address is left for a pod")


def _now():
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
