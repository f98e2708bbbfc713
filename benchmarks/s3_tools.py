"""objmeta beside `s3cmd modify` and `aws s3 cp`, each told to set Cache-Control, on moto."""

import asyncio
import os
from collections import Counter

from benchmarks.harness import apply, measure, table
from tests.servers.install import server_python
from tests.servers.moto import run_moto
from tests.support.buckets import S3Bucket
from tests.support.relay import relay

OBJECTS, WANTED = 300, "max-age=60"
UPLOAD = {
    "ContentType": "text/css",
    "ContentLanguage": "de",
    "ContentDisposition": "inline",
    "WebsiteRedirectLocation": "/there",
    "StorageClass": "STANDARD_IA",
    "ServerSideEncryption": "aws:kms",
    "SSEKMSKeyId": "key",
}


def run_objmeta(bucket, url):
    return apply(bucket.policy(bucket={"endpoint": url}), env=bucket.env)


def run_s3cmd(bucket, url):
    host = url.removeprefix("http://")
    options = [f"--config={os.devnull}", "--no-ssl", f"--host={host}", f"--host-bucket={host}"]
    options += [f"--access_key={bucket.env['AWS_ACCESS_KEY_ID']}", "--region=us-east-1"]
    options += [f"--secret_key={bucket.env['AWS_SECRET_ACCESS_KEY']}"]
    change = ["--recursive", f"--add-header=Cache-Control:{WANTED}", f"s3://{bucket.name}/"]
    return measure([_tool("s3cmd"), *options, "modify", *change], bucket.env)


def run_aws(bucket, url):
    env = bucket.env | {"AWS_DEFAULT_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
    env |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
    change = ["--recursive", "--metadata-directive=REPLACE", f"--cache-control={WANTED}"]
    return measure(
        [_tool("aws"), f"--endpoint-url={url}", "s3", "cp", *[f"s3://{bucket.name}/"] * 2, *change],
        env,
    )


TOOLS = {
    "`objmeta apply`": run_objmeta,
    "`s3cmd modify`": run_s3cmd,
    "`aws s3 cp --metadata-directive REPLACE`": run_aws,
}


def _tool(name):
    return server_python("s3_tools").with_name(name)


def _fields(bucket, key):
    head = bucket.call("head_object", key)
    grants = bucket.call("get_object_acl", key)["Grants"]
    return {name: head.get(name) for name in (*UPLOAD, "Metadata")} | {
        "Tags": bucket.call("get_object_tagging", key)["TagSet"],
        "ACL": sorted(
            (g["Permission"], g["Grantee"].get("ID") or g["Grantee"]["URI"]) for g in grants
        ),
    }


async def _counted(moto, run, bucket):
    sent = Counter()

    async def count(request, forward):
        sent[request.method] += 1
        return await forward()

    async with relay(moto.url, count) as url:
        return await asyncio.to_thread(run, bucket, url), sent


def _row(moto, run, drifted):
    bucket, keys = S3Bucket(moto), [f"site/{number}.css" for number in range(OBJECTS)]
    for number, key in enumerate(keys):
        cache = "no-cache" if drifted and number % 10 == 0 else WANTED
        bucket.put(
            key,
            metadata={"build": "1"},
            CacheControl=cache,
            Tagging="a=1",
            ACL="public-read",
            **UPLOAD,
        )
    before = _fields(bucket, keys[0])
    usage, sent = asyncio.run(_counted(moto, run, bucket))
    assert {bucket.call("head_object", key)["CacheControl"] for key in keys} == {WANTED}
    lost = Counter(
        name
        for key in keys
        for name, value in _fields(bucket, key).items()
        if value != before[name]
    )
    which = f" ({', '.join(lost)})" if lost else ""
    return [f"{usage.seconds:.1f} s", f"{sent.total():,}", sent["PUT"], f"{lost.total():,}{which}"]


def main():
    with run_moto() as moto:
        table(
            [f"{OBJECTS} objects", "Drifted", "Time", "Requests", "Writes", "Fields lost"],
            [
                [name, "1 in 10" if drifted else "none", *_row(moto, run, drifted)]
                for drifted in (True, False)
                for name, run in TOOLS.items()
            ],
        )
