"""Tokens traded for keys, and keys renewed under a pass."""

import time

import pytest
from huaweicloudsdkcore.auth.internal import FederalAccessor
from huaweicloudsdkcore.client import Client
from huaweicloudsdkcore.exceptions.exception_handler import DefaultExceptionHandler
from huaweicloudsdkcore.http.http_client import HttpClient
from huaweicloudsdkcore.http.http_config import HttpConfig
from huaweicloudsdkcore.http.http_handler import HttpHandler

from objmeta.policy.models import Bucket, Identity
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import AbsentCredentialsError, CredentialsError, TransientError
from objmeta.stores.identity.exchanges import TokenExchange, exchange_for, require_same_exchange
from objmeta.stores.identity.trading import trade
from tests.support.engine import open_runtime, run_pass
from tests.support.identity import PROVIDER, SUBJECT, Issuer, serve_iam
from tests.support.manifests import counts
from tests.support.obs import OBS_ENV

IDENTITY = Identity.model_validate({"serviceAccountName": "web", "identityProvider": PROVIDER})
ISSUER = Issuer()


@pytest.fixture
def iam(obs):
    with serve_iam(obs, ISSUER.url, ISSUER.keys, {SUBJECT}) as iam:
        yield iam


async def traded(iam, token):
    async with open_runtime() as runtime:
        return await trade(token, IDENTITY, iam.url, runtime.transport)


async def test_huaweis_sdk_gets_keys_from_the_stand_in_and_we_ask_as_it_does(obs, iam, tmp_path):
    (file := tmp_path / "token").write_text(token := ISSUER.token())
    config, logger = HttpConfig.get_default_config(), Client()._logger
    client = HttpClient(config, HttpHandler(), DefaultExceptionHandler(), logger)
    keys = FederalAccessor().get_credential(
        iam_endpoint=iam.url, http_client=client, idp_id=PROVIDER, id_token_file=str(file)
    )
    assert obs.emulator.accounts[keys.access].secret_key == keys.secret

    ours = await traded(iam, token)

    assert ours.get("OBS_ACCESS_KEY_ID") in obs.emulator.accounts
    seen = []
    for path, headers, body in iam.requests:
        if unscoped := body["auth"].get("identity", {}).get("token"):
            unscoped.update(id=unscoped["id"] in iam.unscoped_tokens, duration_seconds=int)
        meant = {n: v for n, v in headers.items() if n.startswith(("x-", "content-type", "auth"))}
        seen.append((path, meant, body))
    assert seen[2:] == seen[:2]


@pytest.mark.parametrize(
    "token",
    [Issuer().token(), ISSUER.token(aud="other"), ISSUER.token(-5), ISSUER.token(sub="other")],
    ids=["signature", "audience", "expiry", "subject"],
)
async def test_a_refused_token_is_not_shown(iam, token):
    with pytest.raises(CredentialsError, match=f"identity provider {PROVIDER}") as refusal:
        await traded(iam, token)
    assert refusal.value.reason == "IdentityRefused"
    assert token not in refusal.value.message


EXCHANGES = [
    TokenExchange(endpoint=host, url=f"https://{url}", audience="a")
    for host, url in [
        ("obs.example.com", "iam"),
        ("minio:9000", "minio"),
        ("s3.eu-west-1.amazonaws.com", "sts"),
        ("sqs.eu-west-1.amazonaws.com", "sts"),
    ]
]


@pytest.mark.parametrize(
    ("where", "url"),
    [
        ({"endpoint": "https://OBS.example.com/"}, "iam"),
        ({"endpoint": "eu.obs.example.com"}, "iam"),
        ({"endpoint": "http://minio:9000"}, "minio"),
        ({"region": "eu-west-1"}, "sts"),
        ({"region": "us-east-1"}, None),
        ({"endpoint": "minio:9001"}, None),
        ({"endpoint": "notobs.example.com"}, None),
        ({"endpoint": "obs.example.com.tenant.test"}, None),
        ({"endpoint": "example.com", "name": "obs"}, None),
    ],
)
def test_the_endpoint_chooses_the_exchange(where, url):
    bucket = Bucket.model_validate({"provider": "s3", "name": "bucket"} | where)
    if url:
        assert exchange_for(EXCHANGES, bucket).url == f"https://{url}"
    else:
        with pytest.raises(AbsentCredentialsError, match="tokenExchanges"):
            exchange_for(EXCHANGES, bucket)


def test_the_keys_go_to_no_queue_that_their_exchange_is_not_for():
    bucket = Bucket(provider="s3", name="bucket", region="eu-west-1")
    require_same_exchange(EXCHANGES, bucket, "https://sqs.eu-west-1.amazonaws.com/1/q")
    for url in ("https://tenant.test/1/q", "https://obs.example.com/1/q"):
        with pytest.raises(AbsentCredentialsError, match="tokenExchanges"):
            require_same_exchange(EXCHANGES, bucket, url)


def failing_renewals(error, when):
    async def source():
        if when():
            raise error
        return Credentials(OBS_ENV, "the test", renew_at=time.time(), expires_at=time.time() + 600)

    return source


async def test_the_old_keys_serve_while_the_exchange_is_away(obs):
    obs.fill(5)
    source = failing_renewals(TransientError("ExchangeFailed", ""), lambda: obs.emulator.writes)
    assert (await run_pass(obs.policy(), source)).counts == counts(corrected=5)


async def test_a_refused_renewal_stops_the_pass_but_no_edit_halfway(obs):
    obs.fill(50)
    source = failing_renewals(
        CredentialsError("IdentityRefused", "no"), lambda: obs.emulator.writes
    )
    with pytest.raises(CredentialsError, match="no"):
        await run_pass(obs.policy(limits={"concurrency": 1}), source)
    assert [seen.method for seen in obs.emulator.requests] == ["GET", "HEAD", "PUT", "HEAD"]
