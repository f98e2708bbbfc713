"""The vendors' own clients, asked to purge the same, send what objmeta sends."""

import json
from xml.etree.ElementTree import canonicalize

import boto3
from cloudflare import Cloudflare, DefaultHttpxClient
from huaweicloudsdkcdn import v2 as huawei
from huaweicloudsdkcore.auth.credentials import GlobalCredentials

from tests.support.cdns import AWS_KEYS, SECRET, TOKEN
from tests.support.cli import with_manifests
from tests.support.obs import OBS_ENV


def ours(obs, cdn, provider, **more):
    """For a key and a folder."""
    obs.bucket.put("a & b", b"content")
    obs.fill(3, "css/")
    policy = obs.policy(**cdn.spec(provider, maxPaths=3, **more))
    assert with_manifests("apply", policy, SECRET).returncode == 0
    calls = cdn.calls()
    cdn.requests.clear()
    return calls


def test_cloudflare(obs, cdn):
    calls, http = ours(obs, cdn, "cloudflare"), DefaultHttpxClient(trust_env=False)
    with Cloudflare(api_token=TOKEN, base_url=f"{cdn.url}/client/v4", http_client=http) as client:
        client.cache.purge(
            zone_id="E2EXAMPLE", files=[f"{cdn.url}/a%20&%20b", f"{cdn.url}/a%20%26%20b"]
        )
        client.cache.purge(zone_id="E2EXAMPLE", prefixes=[f"{cdn.url.partition('//')[2]}/css/"])

    def essence(seen):
        headers = [seen.headers[name] for name in ("authorization", "content-type")]
        return seen.method, seen.target, headers, json.loads(seen.body)

    assert list(map(essence, calls)) == list(map(essence, cdn.calls()))


def test_huawei(obs, cdn):
    calls, keys = ours(obs, cdn, "huawei"), GlobalCredentials(*OBS_ENV.values(), "domain")
    client = huawei.CdnClient.new_builder().with_credentials(keys).with_endpoints([cdn.url]).build()
    for kind, paths in (("file", ["/a%20&%20b", "/a%20%26%20b"]), ("directory", ["/css/"])):
        urls = [cdn.url + path for path in paths]
        body = huawei.RefreshTaskRequest(huawei.RefreshTaskRequestBody(kind, "all", urls=urls))
        client.create_refresh_tasks(huawei.CreateRefreshTasksRequest("all", body))

    def essence(seen):
        return seen.method, seen.target, json.loads(seen.body)

    assert list(map(essence, calls)) == list(map(essence, cdn.calls()))


def test_cloudfront(obs, cdn):
    call = ours(obs, cdn, "cloudfront")[0]
    cdn.intercept = lambda seen: (201, {}, b"<Invalidation/>")
    reference = call.body.decode().partition("<CallerReference>")[2].partition("<")[0]
    keys = {name.lower(): value for name, value in AWS_KEYS.items()}
    boto3.client("cloudfront", "us-east-1", endpoint_url=cdn.url, **keys).create_invalidation(
        DistributionId="E2EXAMPLE",
        InvalidationBatch={
            "Paths": {"Quantity": 1, "Items": ["/a%20&%20b"]},
            "CallerReference": reference,
        },
    )
    (theirs,) = cdn.calls()
    assert (call.target, canonicalize(call.body)) == (theirs.target, canonicalize(theirs.body))


def test_moto_records_the_invalidation(obs, cdn, moto):
    client = moto.client("cloudfront")
    origin = {
        "Id": "o",
        "DomainName": "bucket.s3.amazonaws.com",
        "S3OriginConfig": {"OriginAccessIdentity": ""},
    }
    behaviour = {"TargetOriginId": "o", "ViewerProtocolPolicy": "allow-all"}
    config = {"CallerReference": cdn.url, "Comment": "", "Enabled": True}
    config |= {"Origins": {"Quantity": 1, "Items": [origin]}, "DefaultCacheBehavior": behaviour}
    name = client.create_distribution(DistributionConfig=config)["Distribution"]["Id"]
    ours(obs, cdn, "cloudfront", id=name, endpoint=moto.url)
    made = client.list_invalidations(DistributionId=name)["InvalidationList"]["Items"]
    found = [client.get_invalidation(DistributionId=name, Id=each["Id"]) for each in made]
    paths = [each["Invalidation"]["InvalidationBatch"]["Paths"]["Items"] for each in found]
    assert sorted(paths) == [["/a%20&%20b"], ["/css/*"]]
