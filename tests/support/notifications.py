"""What tests of notifications share."""

import json

import httpx

from tests.support.manifests import secret
from tests.support.waiting import eventually

TOKEN = "a-token+of/some=length"
HOOKED = {"interval": "24h", "notifications": {"webhook": {"secretRef": {"name": "hook"}}}}


def hook_secret(token=TOKEN):
    return secret({"token": token}, name="hook")


def hook_of(release, operator, name="test"):
    return f"http://{operator.ip}:9292/hooks/{release.tenant}/{name}"


def announce(url, keys):
    reply = httpx.post(url, json={"keys": keys}, params={"token": TOKEN}, trust_env=False)
    return reply.status_code


def await_hook(release, name="test"):
    release.await_ready(name)
    eventually(lambda: release.policy(name)["status"].get("notifications", {}).get("webhookPath"))


def record(key, source="aws:s3", name="ObjectCreated:Put", bucket="bucket"):
    subject = {"bucket": {"name": bucket}, "object": {"key": key}}
    return {"Records": [{"eventSource": source, "eventName": name, "s3": subject}]}


class SqsQueue:
    """On moto, fed by a bucket: directly, by SNS or by EventBridge."""

    def __init__(self, moto, bucket, route="direct", visibility=30):
        self._sqs = sqs = moto.client("sqs")
        settings = {"VisibilityTimeout": str(visibility)}
        self.url = sqs.create_queue(QueueName=bucket.name, Attributes=settings)["QueueUrl"]
        arn, created = self._attributes()["QueueArn"], {"Events": ["s3:ObjectCreated:*"]}
        if route == "direct":
            feed = {"QueueConfigurations": [{"QueueArn": arn, **created}]}
        elif route == "sns":
            topic = moto.client("sns").create_topic(Name=bucket.name)["TopicArn"]
            moto.client("sns").subscribe(TopicArn=topic, Protocol="sqs", Endpoint=arn)
            feed = {"TopicConfigurations": [{"TopicArn": topic, **created}]}
        else:
            pattern = {"source": ["aws.s3"], "detail": {"bucket": {"name": [bucket.name]}}}
            events = moto.client("events")
            events.put_rule(Name=bucket.name, EventPattern=json.dumps(pattern))
            events.put_targets(Rule=bucket.name, Targets=[{"Id": "queue", "Arn": arn}])
            feed = {"EventBridgeConfiguration": {}}
        bucket.client.put_bucket_notification_configuration(
            Bucket=bucket.name, NotificationConfiguration=feed
        )
        self.spec = {"interval": "24h", "notifications": {"sqs": {"queueUrl": self.url}}}

    def send(self, text):
        self._sqs.send_message(QueueUrl=self.url, MessageBody=text)

    def undeleted(self):
        found, name = self._attributes(), "ApproximateNumberOfMessages"
        return int(found[name]) + int(found[f"{name}NotVisible"])

    def _attributes(self):
        return self._sqs.get_queue_attributes(QueueUrl=self.url, AttributeNames=["All"])[
            "Attributes"
        ]
