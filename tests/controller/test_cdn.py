"""The real operator before a CDN's stand-in. tests/simulation has its bad days."""

import json
from types import SimpleNamespace

import pytest

from objmeta.controller.credentials import credentials_of_cdn
from objmeta.controller.credentials.identities import Identities
from objmeta.controller.kube.schema import Crd
from objmeta.policy.models import Policy
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import StoreError
from objmeta.stores.identity.exchanges import TokenExchange
from tests.support.cdns import SECRET, TOKEN
from tests.support.manifests import condition, policy


def test_each_cdn_is_purged_and_one_that_is_not_allowed_is_never_called(
    api, obs, cdn, start_operator, settled
):
    (key,) = obs.fill(1)
    assert "cache-control" not in cdn.read(f"/{key}")
    allowed = (f"--allow-endpoint={url.partition('//')[2]}" for url in (obs.endpoint, cdn.url))
    operator, entries = start_operator(*allowed), cdn.spec("cloudfront")["cdn"]
    api.apply(SECRET)
    other = {"provider": "http", "url": "http://127.0.0.1:1/", "secretRef": {"name": "cdn"}}
    api.apply(manifest := obs.policy(cdn=[*entries, other]))
    failed = settled(manifest, "Served", "PurgeFailed")
    assert "EndpointRefused" in condition(failed, "Served")["message"]
    assert condition(failed, "Ready")["status"] == "True"
    api.apply(manifest := obs.policy(cdn=entries))
    fresh = settled(manifest, "Served", "Fresh")
    assert cdn.read(f"/{key}")["cache-control"] == "max-age=60"
    assert operator.metrics("test")["objmeta_cdn_stale_urls",] == 0
    for value in SECRET["stringData"].values():
        assert value not in operator.log() + json.dumps([failed, fresh])
    assert TOKEN not in repr(cdn.requests)


@pytest.mark.parametrize(
    ("endpoint", "is_allowed"),
    [
        (None, True),
        ("https://cloudfront.amazonaws.com", True),
        ("https://allowed.example", True),
        ("http://cloudfront.amazonaws.com.evil.example", False),
        ("https://other.example", False),
    ],
)
async def test_an_identitys_keys_sign_only_for_the_vendor_or_an_allowed_host(endpoint, is_allowed):
    class Granted(Identities):
        async def keys(self, *_):
            return Credentials({"AWS_ACCESS_KEY_ID": "id"}, "an identity")

    async def find(path):
        return None

    exchanges = [
        TokenExchange(endpoint=host, url="https://sts.example", audience="sts")
        for host in ("s3.example", "allowed.example")
    ]
    services = SimpleNamespace(
        identities=Granted(exchanges),
        crd=Crd(),
        kube=SimpleNamespace(find=find),
        runtime=SimpleNamespace(transport=None),
    )
    identity = {"serviceAccountName": "web", "role": "arn:aws:iam::1:role/web"}
    bucket = {"provider": "s3", "name": "bucket", "endpoint": "s3.example", "identity": identity}
    entry = {"provider": "cloudfront", "url": "https://www.example/", "id": "E1"}
    entry |= {"endpoint": endpoint} if endpoint else {}
    parsed = Policy.model_validate(policy(bucket, namespace="team", cdn=[entry]))
    if is_allowed:
        assert (await credentials_of_cdn(services, parsed, parsed.spec.cdn[0])).get(
            "AWS_ACCESS_KEY_ID"
        )
    else:
        with pytest.raises(StoreError, match="no entry in tokenExchanges"):
            await credentials_of_cdn(services, parsed, parsed.spec.cdn[0])
