"""Starts the fast server, measures processes, and prints tables."""

import os
import secrets
import subprocess
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import httpx
import trustme

from tests.servers.install import CACHE, USER_ENV
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port, scratch_folder
from tests.support.cli import OBJMETA, as_yaml
from tests.support.manifests import policy

HERE = Path(__file__).parent
KEYS = {"OBS_ACCESS_KEY_ID": "benchmark", "OBS_SECRET_ACCESS_KEY": "benchmark"}
WANTED = "public, max-age=300"
AWS_KEYS = {"AWS_ACCESS_KEY_ID": "benchmark", "AWS_SECRET_ACCESS_KEY": "benchmark"}


@cache
def go_program(name):
    binary = CACHE / "benchmarks" / name
    command = ["go", "build", "-C", HERE / "go", "-buildvcs=false", "-o", binary, f"./{name}"]
    subprocess.run(command, env=USER_ENV | {"CGO_ENABLED": "0"}, check=True)
    return binary


class Server:
    def __init__(self, port, ca_file):
        self.port = port
        self.url = f"{'https' if ca_file else 'http'}://{LOOPBACK}:{port}"
        self.trust = {"SSL_CERT_FILE": str(ca_file)} if ca_file else {}
        self._client = httpx.Client(trust_env=False, timeout=60, verify=False)

    def stats(self):
        return self._client.get(f"{self.url}/_stats").json()

    def requests(self, *kinds):
        """All, or those of some methods. A listing is LIST, and not GET."""
        counts = self.stats()["requests"]
        return sum(counts.get(kind, 0) for kind in kinds or counts)

    def policy(self, bucket, provider="obs", **more):
        where = {"provider": provider, "name": bucket, "endpoint": self.url}
        return policy(
            where | {"secretRef": {"name": "keys"}}, {"set": {"cacheControl": WANTED}}, **more
        )


@contextmanager
def fast_server(latency, a_page=0, tls=False):
    with scratch_folder("bench") as folder, reserved_port() as port:
        command = [go_program("server"), f"-listen={LOOPBACK}:{port}"]
        command += [f"-latency={latency}s", f"-page={a_page}s"]
        if tls:
            authority = trustme.CA()
            authority.cert_pem.write_to_path(folder / "ca.pem")
            certificate = authority.issue_cert(LOOPBACK, "*.obs.test")
            certificate.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
            command.append("-tls=server.pem")
        with LoggedProcess("server", command, folder) as process:
            server = Server(port, folder / "ca.pem" if tls else None)
            process.wait_until(lambda: answers(f"{server.url}/_stats"))
            yield server


def fresh_bucket(objects, drifted_one_in):
    return f"b{secrets.token_hex(4)}-{objects}-{drifted_one_in}"


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mib: float


def measure(command, env=KEYS, stdin="", exit_status=0):
    """Of the whole process, start-up included."""
    started = time.monotonic()
    with subprocess.Popen(
        command, env=env, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    ) as process:
        process.stdin.write(stdin)
        process.stdin.close()
        peak = 0
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak = max(peak, peak_mib(process.pid))
            time.sleep(0.01)
        _, status, usage = ended
    assert os.waitstatus_to_exitcode(status) == exit_status, f"{command} failed"
    return Usage(time.monotonic() - started, usage.ru_utime + usage.ru_stime, peak)


def apply(manifest, *arguments, env=KEYS):
    return measure([OBJMETA, "apply", "-f", "-", *arguments], env, as_yaml(manifest))


def peak_mib(pid):
    """From /proc, since getrusage would count the memory of the parent at the fork."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), 0)


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
