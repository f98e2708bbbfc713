"""How soon a small policy is Ready on a real API server: alone, and among five hundred."""

import time
from statistics import median

from benchmarks.harness import KEYS, fast_server, fresh_bucket, peak_mib, table
from tests.cluster.release import Release, metric, probe
from tests.servers.cluster import run_cluster
from tests.support.manifests import secret
from tests.support.waiting import eventually

SMALL, HUGE, POLICIES, ROUNDS = 20, 10_000_000, 500, 7


def main():
    with (
        fast_server(latency=0.010) as server,
        run_cluster() as cluster,
        Release(cluster, show_log=lambda _: None) as release,
    ):
        release.install()
        operator = release.start_operator()
        release.apply(secret(KEYS))

        def small(name):
            return server.policy(fresh_bucket(SMALL, 2), name=name)

        def until_ready(name):
            """Seconds from the start of `kubectl apply` to the end of `kubectl wait`."""
            started = time.monotonic()
            release.apply(small(name))
            release.kubectl("wait", "--for=condition=Ready", f"omp/{name}", "--timeout=60s")
            return time.monotonic() - started

        def row(title, prefix):
            seconds = [until_ready(f"{prefix}-{number}") for number in range(ROUNDS)]
            return [title, f"{median(seconds):.2f} s", f"{max(seconds):.2f} s"]

        until_ready("warm-up")  # The first resource of a new CRD takes the API server 2 s.
        rows = [row("Alone", "alone")]
        release.apply(server.policy(fresh_bucket(HUGE, 10), name="huge"))
        started, probes = time.monotonic(), []
        release.apply(*(small(f"crowd-{number}") for number in range(POLICIES)))

        def all_are_ready():
            probes.append(probe(operator, "/healthz").raise_for_status().elapsed.total_seconds())
            time.sleep(0.5)
            return metric(operator, "objmeta_ready") == 1 + ROUNDS + POLICIES

        eventually(all_are_ready, timeout=600)
        crowd_seconds = time.monotonic() - started
        rows.append(row(f"Beside {POLICIES} policies and a pass over {HUGE:,} objects", "beside"))
        table([f"`kubectl apply` to Ready, {SMALL} objects", "Median", "Slowest"], rows)
        print(f"All {POLICIES} were Ready {crowd_seconds:.0f} s after `kubectl apply` began.")
        print(f"The slowest /healthz took {max(probes) * 1000:.0f} ms.")
        print(f"The operator's memory peaked at {peak_mib(operator.process.pid):.0f} MiB.")
