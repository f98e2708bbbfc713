"""From a notification to a right answer from a real Varnish, before a real MinIO."""

import time
from statistics import median, quantiles

import httpx

from benchmarks.harness import table
from tests.cluster.release import Release
from tests.servers.caches import TOKEN, run_cache
from tests.servers.cluster import run_cluster
from tests.servers.minio import run_minio
from tests.support.manifests import secret
from tests.support.notifications import HOOKED, announce, await_hook, hook_of, hook_secret
from tests.support.real_buckets import MinioBucket

UPLOADS = 200


def main():
    with (
        run_minio() as minio,
        run_cache("varnish", minio.url, (bucket := MinioBucket(minio)).name) as cache,
        run_cluster() as cluster,
        Release(cluster, show_log=lambda _: None) as release,
        httpx.Client(trust_env=False) as reader,
    ):
        bucket.make_public()
        release.install(webhook={"enabled": True})
        hook = hook_of(release, release.start_operator())
        release.apply(secret(bucket.env), hook_secret(), secret({"cdnToken": TOKEN}, "cdn"))

        def row(title, base, folder, **spec):
            release.apply(bucket.policy(selector={"prefix": folder}, **HOOKED, **spec))
            await_hook(release)
            waits = []
            for number in range(UPLOADS):
                bucket.put(key := f"{folder}{number * 7919 % 10007}.css")
                assert "cache-control" not in reader.head(f"{base}/{key}").headers
                started = time.monotonic()
                assert announce(hook, [key]) == 202
                while "cache-control" not in reader.head(f"{base}/{key}").headers:
                    time.sleep(0.005)
                waits.append(time.monotonic() - started)
            figures = median(waits), quantiles(waits, n=100)[-1], max(waits)
            return [title, *(f"{seconds * 1000:.0f} ms" for seconds in figures)]

        rows = [
            row("The store, with no cdn", f"{minio.url}/{bucket.name}", "direct/"),
            row("Varnish", cache.url, "cached/", cdn=[cache.spec]),
        ]
    table(
        ["From notification to the right answer from", "Median", "99th percentile", "Slowest"], rows
    )
