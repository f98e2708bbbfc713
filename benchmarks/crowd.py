"""The operator's memory when many large policies start at once, and a newcomer's wait."""

import time
from statistics import median

from benchmarks.harness import KEYS, fast_server, fresh_bucket, peak_mib, table
from tests.cluster.release import Release, metric
from tests.servers.cluster import run_cluster
from tests.support.manifests import secret

POLICIES, OBJECTS, SMALL = 400, 4000, 20
BETWEEN_NEWCOMERS = 20


def main():
    with (
        fast_server(latency=0.010) as server,
        run_cluster() as cluster,
        Release(cluster, show_log=lambda _: None) as release,
    ):
        release.install()
        crowd = (
            server.policy(fresh_bucket(OBJECTS, 0), name=f"crowd-{number}", interval="1d")
            for number in range(POLICIES)
        )
        release.apply(secret(KEYS), *crowd)
        operator = release.start_operator()
        started, waits = time.monotonic(), []
        while metric(operator, "objmeta_ready") < POLICIES + len(waits):
            name, applied = f"small-{len(waits)}", time.monotonic()
            release.apply(server.policy(fresh_bucket(SMALL, 2), name=name))
            release.kubectl("wait", "--for=condition=Ready", f"omp/{name}", "--timeout=300s")
            waits.append(time.monotonic() - applied)
            time.sleep(BETWEEN_NEWCOMERS)
        assert metric(operator, "objmeta_objects", outcome="inSync") >= POLICIES * OBJECTS
        table(
            [f"{POLICIES} policies of {OBJECTS:,} objects", ""],
            [
                ["Peak memory", f"{peak_mib(operator.process.pid):.0f} MiB"],
                ["All Ready after", f"{time.monotonic() - started:.0f} s"],
                [f"A new policy Ready, median of {len(waits)}", f"{median(waits):.1f} s"],
                ["The slowest of them", f"{max(waits):.1f} s"],
            ],
        )
