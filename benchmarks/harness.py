"""Starts the fast server, measures processes, and prints tables."""

import os
import secrets
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import httpx

from benchmarks.fast_obs import WANTED
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port, scratch_folder
from tests.support.cli import OBJMETA, as_yaml
from tests.support.manifests import policy

HERE = Path(__file__).parent
KEYS = {"OBS_ACCESS_KEY_ID": "benchmark", "OBS_SECRET_ACCESS_KEY": "benchmark"}


class Server:
    def __init__(self, port):
        self.port = port
        self.url = f"http://{LOOPBACK}:{port}"
        self._client = httpx.Client(trust_env=False, timeout=60)

    def stats(self):
        return self._client.get(f"{self.url}/_stats").json()

    def requests(self):
        return sum(self.stats()["requests"].values())

    def policy(self, bucket, **more):
        where = {"name": bucket, "endpoint": self.url, "secretRef": {"name": "keys"}}
        return policy(where, {"set": {"cacheControl": WANTED}}, **more)


@contextmanager
def fast_server(latency):
    with scratch_folder("bench") as folder, reserved_port() as port:
        command = [sys.executable, HERE / "fast_obs.py", str(port), str(latency)]
        with LoggedProcess("fast-obs", command, folder) as process:
            server = Server(port)
            process.wait_until(lambda: answers(f"{server.url}/_stats"))
            yield server


def fresh_bucket(objects, drifted_one_in):
    return f"b{secrets.token_hex(4)}-{objects}-{drifted_one_in}"


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mib: float


def measure(command, env=KEYS, stdin=""):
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
    assert status == 0, f"{command} failed"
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
