"""From an upload to its verified fix, and the memory that a flood of keys takes."""

import asyncio
import time
from statistics import median, quantiles

import aiohttp

from benchmarks.harness import KEYS, fast_server, fresh_bucket, peak_mib, table
from tests.cluster.release import Release, metric
from tests.servers.cluster import run_cluster
from tests.support.manifests import secret
from tests.support.notifications import HOOKED, TOKEN, hook_secret, record
from tests.support.waiting import eventually

LATENCY, A_SECOND, UPLOADS = 0.010, 50, 1500
HUGE, FLOOD, A_BODY, ONE_IN = 10_000_000, 100_000, 10_000, 10


def key(number):
    return f"site/assets/{number:09}.css"


async def post_all(url, bodies, pause):
    """Returns when each was sent. None waits for the answer to another."""

    async def post(position, body):
        await asyncio.sleep(position * pause)
        sent_at = time.time()
        async with session.post(url, json=body, params={"token": TOKEN}) as reply:
            assert reply.status == 202
        return sent_at

    async with aiohttp.ClientSession() as session:
        return await asyncio.gather(*(post(*pair) for pair in enumerate(bodies)))


def main():
    with (
        fast_server(LATENCY) as server,
        run_cluster() as cluster,
        Release(cluster, show_log=lambda _: None) as release,
    ):
        release.install(webhook={"enabled": True})
        operator = release.start_operator()
        release.apply(secret(KEYS), hook_secret())

        def hooked(name, bucket):
            release.apply(server.policy(bucket, name=name, **HOOKED))
            eventually(lambda: release.policy(name).get("status", {}).get("notifications"))
            return f"http://{operator.ip}:9292/hooks/{release.tenant}/{name}"

        def row(title, name, objects):
            url = hooked(name, bucket := fresh_bucket(objects, ONE_IN))
            numbers = range(objects, objects + UPLOADS * ONE_IN, ONE_IN)  # all are drifted
            bodies = [record(key(number), bucket=bucket) for number in numbers]
            sent = asyncio.run(post_all(url, bodies, 1 / A_SECOND))
            eventually(lambda: not metric(operator, "objmeta_notified_keys_waiting"))
            verified = server.stats()["verified"]
            waits = [verified[str(n)] - at for n, at in zip(numbers, sent, strict=True)]
            figures = median(waits), quantiles(waits, n=100)[-1], max(waits)
            return [title, *(f"{seconds * 1000:.0f} ms" for seconds in figures)]

        rows = [row("Between passes", "idle", 10)]
        before = peak_mib(operator.process.pid)
        url = hooked("flood", fresh_bucket(FLOOD, 0))
        eventually(lambda: metric(operator, "objmeta_ready", policy="flood"), timeout=600)
        starts = range(0, FLOOD, A_BODY)
        bodies = [{"keys": [key(n) for n in range(start, start + A_BODY)]} for start in starts]
        asyncio.run(post_all(url, bodies, 0))
        eventually(lambda: metric(operator, "objmeta_passes_total", policy="flood") == 2, 600)
        eventually(lambda: not metric(operator, "objmeta_notified_keys_waiting"), 600)
        after = peak_mib(operator.process.pid)
        rows.append(row(f"During a full pass over {HUGE:,} objects", "busy", HUGE))
        assert metric(operator, "objmeta_pass_start_timestamp_seconds", policy="busy")
        passes = metric(operator, "objmeta_passes_total", policy="flood") - 1
    table(["From upload to verified", "Median", "99th percentile", "Slowest"], rows)
    print(f"{FLOOD:,} keys at once: peak memory from {before:.0f} to {after:.0f} MiB,", end=" ")
    print(f"and {passes:.0f} early pass.")
