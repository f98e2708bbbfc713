"""What a reader gets from a real Varnish and a real nginx, before a real MinIO."""

# ruff: noqa: F811
import gzip
import time
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.controller.conftest import api, settled, start_operator  # noqa: F401
from tests.servers.caches import TOKEN, run_cache
from tests.servers.processes import LOOPBACK
from tests.support.cli import with_manifests
from tests.support.manifests import condition, secret
from tests.support.real_buckets import MinioBucket

pytestmark = [pytest.mark.real_stores, pytest.mark.parametrize("kind", ["varnish", "nginx"])]

OLD, NEW = "application/octet-stream", "text/css"
RULE = {"set": {"contentType": NEW}}
CDN_SECRET = secret({"cdnToken": TOKEN}, "cdn")
PATHS = {
    "plain": ["/plain"],
    "a b": ["/a%20b"],
    "c+d": ["/c+d", "/c%2Bd"],
    "e~f": ["/e~f", "/e%7Ef"],
    "g*h": ["/g*h", "/g%2Ah"],
    "中文": ["/%E4%B8%AD%E6%96%87", "/%e4%b8%ad%e6%96%87"],
    "docs/index.html": ["/docs/index.html", "/docs/"],
}


@pytest.fixture
def bucket(minio):
    bucket = MinioBucket(minio)
    bucket.make_public()
    for key in PATHS:
        bucket.put(key, headers={"content-type": OLD})
    return bucket


def read(cache, path, header="content-type"):
    with closing(HTTPConnection(LOOPBACK, cache.port)) as connection:
        connection.request("GET", path, headers={"Accept-Encoding": "gzip, br"})
        with connection.getresponse() as reply:
            assert (reply.status, bool(reply.read())) == (200, True), path
            return reply.getheader(header)


def types(cache):
    return {read(cache, path) for paths in PATHS.values() for path in paths}


def apply(bucket, *rules, **spec):
    policy = bucket.policy(*rules or [RULE], **spec)
    return with_manifests("apply", policy, CDN_SECRET, env=bucket.env)


def test_without_cdn_the_old_type_outlasts_the_expiry(kind, minio, bucket):
    with run_cache(kind, minio.url, bucket.name, ttl=1) as cache:
        assert types(cache) == {OLD}
        assert apply(bucket).returncode == 0
        expired_twice = time.monotonic() + 3
        while time.monotonic() < expired_twice:
            assert types(cache) == {OLD}
    assert bucket.get("plain")[1]["content-type"] == NEW


def test_with_cdn_a_reader_gets_the_new_values_however_the_url_is_spelt(kind, minio, bucket):
    with run_cache(kind, minio.url, bucket.name) as cache:
        assert types(cache) == {OLD}
        result = apply(bucket, cdn=[cache.spec])
        assert (result.returncode, types(cache)) == (0, {NEW}), result.stderr
        assert "8 checked at the edge, 0 stale" in result.stdout
        bucket.put("packed", gzip.compress(b"content"))
        assert read(cache, "/packed", "content-encoding") is None
        rule = {"match": {"include": ["packed"]}, "set": {"contentEncoding": "gzip"}}
        assert apply(bucket, rule, cdn=[cache.spec]).returncode == 0
        assert read(cache, "/packed", "content-encoding") == "gzip"


def test_a_purge_that_answers_200_and_does_nothing(
    kind,
    minio,
    bucket,
    api,
    start_operator,
    settled,
):
    with run_cache(kind, minio.url, bucket.name, purges=False) as cache:
        assert read(cache, "/a%20b") == OLD
        api.apply(secret(bucket.env))
        api.apply(CDN_SECRET)
        api.apply(policy := bucket.policy(RULE, cdn=[cache.spec]))
        operator = start_operator()
        found = settled(policy, "Served", "Stale")
        message = f"{cache.url}/a%20b has contentType: {OLD}, but the store has {NEW}"
        assert (condition(found, "Served")["status"], condition(found, "Served")["message"]) == (
            "False",
            message,
        )
        assert condition(found, "Ready")["status"] == "True"
        assert operator.metrics("test")["objmeta_cdn_stale_urls",] == 1
