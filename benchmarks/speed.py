"""objmeta beside a script on Huawei's SDK, and beside bare HEADs."""

import sys
from collections import defaultdict
from statistics import median

from benchmarks.fast_obs import WANTED
from benchmarks.harness import HERE, apply, fast_server, fresh_bucket, measure, table
from tests.servers.processes import scratch_folder

OBJECTS, ONE_IN, LATENCY, IN_FLIGHT, ROUNDS = 40_000, 10, 0.010, 64, 3
SCRIPT, CEILING = "Script on Huawei's SDK", "Bare aiohttp HEADs"


def main():
    with fast_server(LATENCY) as server, scratch_folder("bench") as folder:
        python, port, in_flight = sys.executable, str(server.port), str(IN_FLIGHT)
        contenders = {
            SCRIPT: lambda b: measure([python, HERE / "sdk_script.py", port, b, in_flight, WANTED]),
            "`objmeta apply`": lambda b: apply(server.policy(b)),
            "`objmeta apply --journal`": lambda b: apply(
                server.policy(b), f"--journal={folder / b}"
            ),
            CEILING: lambda b: measure(
                [python, HERE / "bare_heads.py", f"{server.url}/{b}", str(OBJECTS), in_flight]
            ),
        }
        runs = defaultdict(list)
        for _ in range(ROUNDS):  # In turns, so that a slow spell of the machine hits all alike.
            for name, run in contenders.items():
                runs[name].append(_one_run(server, run, fixes=name != CEILING))
    medians = {
        name: [median(column) for column in zip(*rows, strict=True)] for name, rows in runs.items()
    }
    table(
        [
            "",
            "Objects a second",
            "Against the script",
            "Requests",
            "CPU a request",
            "Peak memory",
            "Server's CPU",
        ],
        [
            [
                name,
                f"{OBJECTS / seconds:,.0f}",
                f"{medians[SCRIPT][0] / seconds:.2f}x",
                f"{requests:,}",
                f"{cpu / requests * 1e6:.0f} µs",
                f"{mib:.0f} MiB",
                f"{server_cpu / seconds:.0%}",
            ]
            for name, (seconds, cpu, mib, requests, server_cpu) in medians.items()
        ],
    )


def _one_run(server, run, fixes):
    bucket, requests, cpu = fresh_bucket(OBJECTS, ONE_IN), server.requests(), server.stats()["cpu"]
    usage = run(bucket)
    stats = server.stats()
    assert stats["fixed"][bucket] == fixes * OBJECTS // ONE_IN
    return *usage, server.requests() - requests, stats["cpu"] - cpu
