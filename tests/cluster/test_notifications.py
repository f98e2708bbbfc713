"""Real stores notify the operator that the chart has installed."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import quote

import yaml

from tests.cluster.release import CHART, complaints, metric
from tests.servers.minio import run_minio
from tests.support.buckets import S3Bucket
from tests.support.manifests import secret
from tests.support.notifications import (
    HOOKED,
    TOKEN,
    SqsQueue,
    announce,
    await_hook,
    hook_of,
    hook_secret,
)
from tests.support.real_buckets import CephBucket, MinioBucket
from tests.support.waiting import eventually

CREATED = {"Events": ["s3:ObjectCreated:*", "s3:ObjectRemoved:*"]}


def feed(bucket, **configuration):
    bucket.client.put_bucket_notification_configuration(
        Bucket=bucket.name, NotificationConfiguration=configuration
    )


def check_uploads(release, operator, bucket, connect):
    bucket.keep_versions()
    bucket.withdraw()
    release.apply(secret(bucket.env), hook_secret(), bucket.policy(**HOOKED))
    await_hook(release)
    bucket.withdraw("s3:ListBucket")  # Any listing would now show as a refusal.
    connect()
    keys = [*bucket.odd_keys, "dir/a b+c%20ü&?.txt"]
    for key in keys:
        bucket.put(key, metadata={"build": "1"}, Tagging="team=web")
    for key in (in_parts := ["parts/plain", "parts/a b+c%20ü"]):
        bucket.put_in_parts(key, bytes(5 * 2**20), b"end", Metadata={"build": "1"})
    keys += in_parts

    eventually(lambda: metric(operator, "objmeta_corrections_total") == len(keys))
    # Each copy of ours is announced too, and finds its object in order.
    eventually(
        lambda: metric(operator, "objmeta_notifications_total", result="accepted") >= 2 * len(keys)
    )
    eventually(lambda: not metric(operator, "objmeta_notified_keys_waiting"))

    for key in keys:
        _, headers, metadata = bucket.get(key)
        assert (headers["cache-control"], metadata) == ("max-age=60", {"build": "1"})
        assert key in in_parts or bucket.call("get_object_tagging", key)["TagSet"]
    assert Counter(bucket.versions()) == dict.fromkeys(keys, 2)
    assert metric(operator, "objmeta_passes_total") == 1
    assert [line for line in complaints(operator) if "matched no object" not in line] == []


def test_minio(release):
    release.install(webhook={"enabled": True})
    operator = release.start_operator()
    target = {"ENABLE": "on", "ENDPOINT": hook_of(release, operator), "AUTH_TOKEN": TOKEN}
    with run_minio(env={f"MINIO_NOTIFY_WEBHOOK_{n}_OM": v for n, v in target.items()}) as minio:
        bucket = MinioBucket(minio)
        queues = [{"QueueArn": "arn:minio:sqs::OM:webhook", **CREATED}]
        check_uploads(release, operator, bucket, lambda: feed(bucket, QueueConfigurations=queues))


def test_ceph(release, ceph):
    release.install(webhook={"enabled": True})
    operator, bucket = release.start_operator(), CephBucket(ceph)

    def connect():
        endpoint = {"push-endpoint": f"{hook_of(release, operator)}?token={quote(TOKEN, safe='')}"}
        topic = ceph.client("sns", "default").create_topic(Name=bucket.name, Attributes=endpoint)
        feed(bucket, TopicConfigurations=[{"Id": "om", "TopicArn": topic["TopicArn"], **CREATED}])

    check_uploads(release, operator, bucket, connect)


@contextmanager
def held_writes(obs):
    hold = obs.hold(lambda request: request.method == "PUT")
    yield hold
    hold.released.set()


def test_nothing_is_lost_by_a_standby_or_by_a_leader_that_is_killed_in_a_burst(release, obs, moto):
    release.install(webhook={"enabled": True}, replicaCount=2)
    leader = release.start_operator()
    eventually(lambda: metric(leader, "objmeta_leader"))
    standby, bucket = release.start_operator(), S3Bucket(moto, is_moto=True)
    queue = SqsQueue(moto, bucket, visibility=10)
    slowly = {"limits": {"requestsPerSecond": 25}}
    queued = bucket.policy(
        name="queued", bucket={"secretRef": {"name": "s3"}}, **queue.spec | slowly
    )
    release.apply_with_keys(hook_secret(), secret(bucket.env, "s3"), queued)
    release.apply(obs.policy(**HOOKED), obs.policy(name="late", bucket={"name": "late"}, **HOOKED))
    late = obs.emulator.create_bucket("late")
    for name in ("test", "late"):
        await_hook(release, name)
        eventually(lambda name=name: announce(hook_of(release, standby, name), []) == 202)

    assert announce(hook_of(release, standby), obs.fill(3, "relayed")) == 202
    eventually(lambda: metric(leader, "objmeta_corrections_total") == 3)

    with held_writes(obs) as hold, ThreadPoolExecutor(4) as uploaders:
        assert announce(hook_of(release, leader), obs.fill(50, "accepted")) == 202
        assert hold.reached.wait(60)
        eventually(lambda: release.policy()["status"]["schedule"]["isTakingKeys"])
        list(uploaders.map(bucket.put, keys := [f"queued{n}" for n in range(40)]))
        eventually(lambda: metric(leader, "objmeta_corrections_total", policy="queued"))
        leader.kill()
    assert any("cache-control" not in bucket.get(key)[1] for key in keys)
    late.put("meanwhile", b"")
    assert announce(hook_of(release, standby, "late"), ["meanwhile"]) == 202

    eventually(lambda: late.get("meanwhile").headers.get("cache-control"))
    eventually(lambda: obs.cache_controls() == {"max-age=60"})
    eventually(lambda: not queue.undeleted())
    assert all("cache-control" in bucket.get(key)[1] for key in keys)
    passes = [metric(standby, "objmeta_passes_total", policy=name) for name in ("queued", "late")]
    assert passes == [0, 0]


def test_the_chart_opens_the_port_to_the_senders_and_to_the_replicas(release, cluster):
    senders = [{"namespaceSelector": {"matchLabels": {"role": "ingress"}}}]
    ingress = {"enabled": True, "host": "hooks.example.com", "tlsSecretName": "hooks-tls"}
    release.install(
        webhook={"enabled": True, "port": 9300, "ingress": ingress},
        networkPolicy={
            "enabled": True,
            "webhookFrom": senders,
            "egress": [{"ports": [{"port": 443}]}],
        },
    )

    def spec(kind, suffix=""):
        return cluster.get(kind, release.name + suffix, release.namespace)["spec"]

    replicas = {"podSelector": spec("deployment")["selector"]}
    assert [port["port"] for port in spec("service", "-webhook")["ports"]] == [9300]
    (path,) = spec("ingress", "-webhook")["rules"][0]["http"]["paths"]
    assert (path["path"], path["backend"]["service"]["name"]) == (
        "/hooks",
        f"{release.name}-webhook",
    )
    assert spec("networkpolicy")["ingress"][1]["from"] == [*senders, replicas]
    assert spec("networkpolicy")["egress"][1]["to"] == [replicas]
    plain = yaml.safe_load_all(cluster.helm("template", "objmeta", CHART).stdout)
    assert not [each for each in plain if each["metadata"]["name"].endswith("-webhook")]
