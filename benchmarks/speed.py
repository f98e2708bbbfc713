"""objmeta beside a careful program on Huawei's Go SDK, and beside s5cmd.

OBJMETA_BESIDE=0.3.0 runs that release too.
"""

import os
from collections import defaultdict
from statistics import median

from benchmarks.harness import (
    AWS_KEYS,
    KEYS,
    WANTED,
    apply,
    fast_server,
    fresh_bucket,
    go_program,
    measure,
    table,
)
from tests.servers.install import server_python
from tests.support.releases import released

OBJECTS, ONE_IN, LATENCY, IN_FLIGHT, ROUNDS = 40_000, 10, 0.010, 64, 5
COLUMNS = ["CPU an object", "Against the peer", "Time", "Requests", "Writes", "Peak memory"]


def careful_go(server, bucket):
    command = [go_program("careful"), server.url, bucket, str(IN_FLIGHT), WANTED]
    return measure(command, KEYS | server.trust)


def s5cmd(server, bucket):
    # The binary itself, without the Python launcher of its package.
    (binary,) = server_python("s3_tools").parents[1].glob("lib/*/site-packages/s5cmd/bin/s5cmd")
    env = AWS_KEYS | server.trust | {"AWS_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
    env |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
    options = [f"--endpoint-url={server.url}", f"--numworkers={IN_FLIGHT}", "--log=error"]
    change = ["--metadata-directive=REPLACE", f"--cache-control={WANTED}"]
    return measure([binary, *options, "cp", *change, f"s3://{bucket}/*", f"s3://{bucket}/"], env)


def objmeta_on(provider, release=None):
    source = {"PYTHONPATH": str(released(release) / "operator")} if release else {}

    def run(server, bucket):
        return apply(server.policy(bucket, provider), env=KEYS | AWS_KEYS | server.trust | source)

    return run


def versions_on(provider):
    release = os.environ.get("OBJMETA_BESIDE")
    earlier = {f"objmeta {release}": objmeta_on(provider, release)} if release else {}
    return {"objmeta": objmeta_on(provider)} | earlier


PAIRS = {
    "OBS": {"The Go program": careful_go} | versions_on("obs"),
    "S3": {"s5cmd": s5cmd} | versions_on("s3"),
}


def main():
    rows = []
    for tls in (False, True):
        with fast_server(LATENCY, tls=tls) as server:
            for api, contenders in PAIRS.items():
                rows += _compare(server, api + ", TLS" * tls, contenders)
    table(["", "", *COLUMNS, "Server's CPU"], rows)


def _compare(server, title, contenders):
    runs = defaultdict(list)
    for _ in range(ROUNDS):  # In turns, so that a slow spell of the machine hits both alike.
        for name, run in contenders.items():
            runs[name].append(_one_run(server, run))
    medians = {name: [*map(median, zip(*rows, strict=True))] for name, rows in runs.items()}
    peers_cpu = next(iter(medians.values()))[1]
    return [
        [
            title,
            name,
            f"{cpu / OBJECTS * 1e6:.0f} µs",
            f"{peers_cpu / cpu:.2f}x",
            f"{seconds:.1f} s",
            f"{requests:,}",
            f"{writes:,}",
            f"{mib:.0f} MiB",
            f"{server_cpu / seconds:.0%}",
        ]
        for name, (seconds, cpu, mib, requests, writes, server_cpu) in medians.items()
    ]


def _one_run(server, run):
    def counters():
        return server.requests(), server.requests("PUT"), server.stats()["cpu"]

    bucket, before = fresh_bucket(OBJECTS, ONE_IN), counters()
    usage = run(server, bucket)
    stats = server.stats()
    if run is s5cmd:
        assert stats["fixed"][bucket] == OBJECTS
    else:
        assert (stats["fixed"][bucket], stats["lost"][bucket]) == (OBJECTS // ONE_IN, 0)
    return *usage, *(now - then for now, then in zip(counters(), before, strict=True))
