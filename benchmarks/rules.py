"""What conditions cost, and that a policy without them costs no more than in the first release."""

import subprocess
import sys
from collections import defaultdict

from benchmarks.harness import KEYS, WANTED, fast_server, fresh_bucket, measure, table
from tests.servers.processes import scratch_folder
from tests.support.cli import ROOT, as_yaml

RELEASE = "9270f10"
OBJECTS, ONE_IN, ROUNDS = 10_000, 10, 5
PLAIN = [
    {"set": {"cacheControl": WANTED}},
    {"match": {"include": ["*.pdf"]}, "set": {"contentDisposition": "attachment"}},
]
CONDITIONAL = [
    {"match": {"unless": {"cacheControl": "*private*"}}, "set": {"cacheControl": WANTED}},
    {"match": {"regex": r"\.pdf$"}, "set": {"contentDisposition": "attachment"}},
]


def main():
    with fast_server(0.01) as server, scratch_folder("bench") as released:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "operator"])
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        contenders = {
            f"Two plain rules, release {RELEASE}": (released, PLAIN),
            "Two plain rules": (ROOT, PLAIN),
            "With `unless` and `regex`": (ROOT, CONDITIONAL),
        }
        seconds = defaultdict(list)
        for _ in range(ROUNDS):
            for name, (root, rules) in contenders.items():
                manifest = server.policy(fresh_bucket(OBJECTS, ONE_IN))
                manifest["spec"]["rules"] = rules
                command = [sys.executable, "-m", "objmeta", "apply", "-f", "-"]
                env = KEYS | {"PYTHONPATH": str(root / "operator")}
                seconds[name].append(measure(command, env, as_yaml(manifest)).cpu_seconds)
    least = {name: min(runs) for name, runs in seconds.items()}  # Noise only ever adds.
    first = next(iter(least.values()))
    table(
        ["", "CPU an object", "Against the release"],
        [
            [name, f"{cpu / OBJECTS * 1e6:.0f} µs", f"{cpu / first:.2f}x"]
            for name, cpu in least.items()
        ],
    )
