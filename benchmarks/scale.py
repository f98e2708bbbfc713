"""Time, memory and requests from a hundred thousand objects to a million."""

import time

from benchmarks.harness import KEYS, apply, fast_server, fresh_bucket, peak_mib, table
from objmeta.sandbox.cluster import embedded_cluster
from tests.servers.processes import LoggedProcess, scratch_folder
from tests.support.cli import OBJMETA
from tests.support.manifests import secret

SIZES = (100_000, 1_000_000)
ONE_IN = 10
# Ten minutes in 24 hours, as the defaults are, with less to wait. A routine pass reads by the
# time since the last one began, so the first after a long full pass is not the measured one.
CADENCE = {"interval": "2m", "fullScanInterval": "288m"}


def main():
    with fast_server(latency=0) as server:
        usages = [apply(server.policy(fresh_bucket(size, ONE_IN))) for size in SIZES]
        table(
            ["`objmeta apply`", "Seconds", "Objects a second", "Peak memory"],
            [
                [
                    f"{size:,} objects",
                    f"{u.seconds:.1f}",
                    f"{size / u.seconds:,.0f}",
                    f"{u.peak_mib:.0f} MiB",
                ]
                for size, u in zip(SIZES, usages, strict=True)
            ],
        )
        runs = [_operate(server, size) for size in SIZES]
    table(
        ["Operator", "Peak memory", "Requests of a full pass", "Of a routine pass", "Share"],
        [
            [
                f"{size:,} objects",
                f"{mib:.0f} MiB",
                f"{full:,}",
                f"{routine:,}",
                f"{routine / full:.2%}",
            ]
            for size, (mib, full, routine) in zip(SIZES, runs, strict=True)
        ],
    )
    further = (runs[1][0] - runs[0][0]) * 2**20 / (SIZES[1] - SIZES[0])
    print(f"Memory for each further object: {further:.1f} bytes")


def _operate(server, size):
    """Peak MiB over three passes, and the requests of the first and of the third."""
    with scratch_folder("bench") as folder, embedded_cluster(folder) as api:
        environment = {"KUBECONFIG": str(api.kubeconfig)}
        with LoggedProcess("operator", [OBJMETA, "run", "-A"], folder, environment) as operator:
            api.apply(secret(KEYS))
            totals, ended = [server.requests()], None
            api.apply(policy := server.policy(fresh_bucket(size, 0), **CADENCE))
            while len(totals) < 4:
                assert operator.process.poll() is None, operator.log()
                time.sleep(1)
                status = api.get(policy).get("status", {})
                if status.get("lastPassTime") != ended:
                    assert status["objects"]["inSync"] == size
                    ended = status["lastPassTime"]
                    totals.append(server.requests())
            return peak_mib(operator.process.pid), totals[1] - totals[0], totals[3] - totals[2]
