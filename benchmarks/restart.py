"""What the first pass after a restart costs, on a real API server."""

import time

from benchmarks.harness import KEYS, fast_server, fresh_bucket, table
from tests.cluster.release import Release
from tests.servers.cluster import run_cluster
from tests.support.manifests import secret
from tests.support.waiting import eventually

OBJECTS = 200_000
CADENCE = {"interval": "3m", "fullScanInterval": "432m"}  # the defaults' ratio


def main():
    with (
        fast_server(latency=0) as in_sync,
        fast_server(latency=0) as drifted,
        run_cluster() as cluster,
        Release(cluster, show_log=lambda _: None) as release,
    ):
        release.install()
        operator = release.start_operator()
        release.apply(
            secret(KEYS),
            in_sync.policy(fresh_bucket(OBJECTS, 0), name="in-sync", **CADENCE),
            drifted.policy(fresh_bucket(OBJECTS, 1), name="drifted", mode="Audit", **CADENCE),
        )
        runs = [("in-sync", "inSync", in_sync), ("drifted", "drifted", drifted)]
        ended = {}

        def requests_after_a_pass(name, outcome, server):
            def has_passed():
                time.sleep(1)
                status = release.policy(name).get("status", {})
                return status.get("lastPassTime") != ended.get(name) and status

            status = eventually(has_passed, timeout=900)
            assert status["objects"][outcome] == OBJECTS
            ended[name] = status["lastPassTime"]
            return server.requests()

        full = [requests_after_a_pass(*run) for run in runs]
        release.restart(operator)
        totals = [requests_after_a_pass(*run) for run in runs]
    table(
        [f"{OBJECTS:,} objects", "Full pass", "Restart and the next pass", "Share"],
        [
            [title, f"{first:,}", f"{total - first:,}", f"{(total - first) / first:.2%}"]
            for title, first, total in zip(
                ("All in sync", "`Audit`, all drifted"), full, totals, strict=True
            )
        ],
    )
