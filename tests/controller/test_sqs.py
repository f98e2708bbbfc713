"""The real operator on moto's queues, which moto's buckets feed."""

import pytest

from tests.support.buckets import S3Bucket
from tests.support.manifests import secret
from tests.support.notifications import SqsQueue
from tests.support.waiting import eventually

KEYS = ["plain.css", "a b+c.css", "100%.css", "a%20b.css", "é/漢字&?.css"]


@pytest.fixture
def bucket(moto, api):
    api.apply(secret(moto.s3_env))
    return S3Bucket(moto, is_moto=True)


@pytest.mark.parametrize("route", ["direct", "sns", "eventbridge"])
def test_uploads_are_written_once_and_their_messages_deleted(
    route, moto, bucket, api, operator, settled
):
    versioning = {"Status": "Enabled"}
    bucket.client.put_bucket_versioning(Bucket=bucket.name, VersioningConfiguration=versioning)
    queue = SqsQueue(moto, bucket, route)
    api.apply(policy := bucket.policy(**queue.spec))
    settled(policy)
    for key in KEYS:
        bucket.put(key, metadata={"build": "1"})

    eventually(lambda: operator.metrics("test")["objmeta_corrections_total",] == len(KEYS))
    eventually(lambda: not queue.undeleted())

    for key in KEYS:
        _, headers, metadata = bucket.get(key)
        assert (headers["cache-control"], metadata) == ("max-age=60", {"build": "1"})
    versions = bucket.client.list_object_versions(Bucket=bucket.name)["Versions"]
    assert sorted(version["Key"] for version in versions) == sorted(2 * KEYS)
    assert operator.metrics("test")["objmeta_passes_total", "succeeded"] == 1


def test_a_message_that_is_not_understood_is_counted_and_left(moto, bucket, api, operator, settled):
    queue = SqsQueue(moto, bucket)
    queue.send("hello")
    api.apply(policy := bucket.policy(**queue.spec))
    bucket.put("a")
    eventually(lambda: queue.undeleted() == 1)
    assert operator.metrics("test")["objmeta_notifications_total", "invalid", "sqs"] >= 1
    settled(policy, also=lambda status: status["notifications"].get("lastReceivedTime"))


def test_a_queue_is_under_the_rules_for_endpoints(moto, bucket, api, start_operator, settled, obs):
    start_operator(f"--allow-endpoint={moto.url.removeprefix('http://')}")
    elsewhere = {"sqs": {"queueUrl": f"{obs.endpoint}/123456789012/uploads"}}
    api.apply(policy := bucket.policy(notifications=elsewhere))
    settled(policy, also=lambda s: "installation allows" in s["notifications"].get("message", ""))
    assert not obs.emulator.requests


def test_a_missing_queue_shows_in_the_status(moto, bucket, api, operator, settled):
    api.apply(policy := bucket.policy(notifications={"sqs": {"queueUrl": f"{moto.url}/1/absent"}}))
    settled(policy, also=lambda s: "check queueUrl" in s["notifications"].get("message", ""))
