"""Policies without a Secret: the real API server issues the tokens."""

import base64
import hashlib
import json
import re
import shlex
import ssl
import time
from contextlib import contextmanager
from urllib.parse import parse_qsl

import aiohttp
import jwt
import pytest
import trustme
from aiohttp import web

from objmeta.sandbox.obs.server import serve_in_thread
from tests.cluster.release import metric, probe
from tests.cluster.test_jobs import JOBS, jobs_of, only_job, run_to_end, waiting_shards
from tests.servers.minio import run_minio
from tests.support.buckets import S3Bucket
from tests.support.cli import objmeta
from tests.support.identity import AUDIENCE, PROVIDER, secrets_of, serve_iam
from tests.support.manifests import condition, counts, secret
from tests.support.notifications import SqsQueue
from tests.support.waiting import eventually

ON_OBS = {"serviceAccountName": "web", "identityProvider": PROVIDER}
_ROLE_ID = base64.urlsafe_b64encode(hashlib.sha1(AUDIENCE.encode()).digest()).decode().rstrip("=")
ON_MINIO = {"serviceAccountName": "web", "role": f"arn:minio:iam:::role/{_ROLE_ID}"}


def keyless(bucket, identity, **more):
    manifest = bucket.policy(bucket={"identity": identity}, **more)
    del manifest["spec"]["bucket"]["secretRef"]
    return manifest


def exchange(endpoint, url):
    return {"endpoint": endpoint.partition("//")[2], "url": url, "audience": AUDIENCE}


def grant(release, account="web"):
    role = ["--verb=create", "--resource=serviceaccounts/token", f"--resource-name={account}"]
    release.kubectl("create", "role", account, *role)
    operator = f"--serviceaccount={release.namespace}:{release.name}"
    release.kubectl("create", "rolebinding", account, f"--role={account}", operator)


def start(release, *exchanges, is_granted=True, **values):
    release.install(tokenExchanges=exchanges, **values)
    release.kubectl("create", "serviceaccount", "web")
    if is_granted:
        grant(release)
    return release.start_operator()


def exposed(release, operator):
    resources = release.kubectl("get", "omp,events,jobs,pods", "-o", "json").stdout
    return resources + operator.log() + probe(operator, "/metrics").text


@contextmanager
def trusting_iam(release, obs, tls=None):
    def raw(path):
        return json.loads(release.kubectl("get", f"--raw={path}").stdout)

    issuer = raw("/.well-known/openid-configuration")["issuer"]
    subjects = {f"system:serviceaccount:{release.tenant}:web"}
    with serve_iam(obs, issuer, raw("/openid/v1/jwks"), subjects, tls) as iam:
        yield iam


@pytest.fixture
def iam(release, obs):
    with trusting_iam(release, obs) as iam:
        yield iam


@pytest.fixture(scope="module")
def trusting_minio(cluster):
    if not cluster.owned:
        pytest.skip("needs a control plane of its own")
    anyone = ["--clusterrole=system:service-account-issuer-discovery"]
    cluster.kubectl(
        "create", "clusterrolebinding", "keys", *anyone, "--group=system:unauthenticated"
    )
    settings = {
        "CONFIG_URL": f"{cluster.issuer}/.well-known/openid-configuration",
        "CLIENT_ID": AUDIENCE,
        "ROLE_POLICY": "readwrite",
    }
    env = {f"MINIO_IDENTITY_OPENID_{name}": value for name, value in settings.items()}
    with run_minio(env=env | {"SSL_CERT_FILE": str(cluster.ca_file)}) as minio:
        yield minio


def test_minio_verifies_the_token_and_a_policy_with_no_secret_fixes_its_bucket(
    release, trusting_minio
):
    bucket = S3Bucket(trusting_minio)
    bucket.put("a", metadata={"build": "1"})
    operator = start(release, exchange(trusting_minio.url, trusting_minio.url))
    release.apply(keyless(bucket, ON_MINIO, journal={"prefix": "journal/"}))
    assert release.await_ready()["status"]["objects"] == counts(corrected=1)
    assert (bucket.get("a")[1]["cache-control"], bucket.get("a")[2]) == (
        "max-age=60",
        {"build": "1"},
    )
    assert bucket.client.list_objects_v2(Bucket=bucket.name, Prefix="journal/")["KeyCount"]
    assert not re.search(r"eyJ[\w-]+\.eyJ", exposed(release, operator))  # both tokens are JWTs

    release.apply(keyless(bucket, ON_MINIO | {"role": "arn:minio:iam:::role/x"}, name="other"))
    refused = condition(release.await_condition("Ready", "IdentityRefused", "other"), "Ready")
    assert f"subject system:serviceaccount:{release.tenant}:web" in refused["message"]


def test_a_pass_outlasts_many_keys_on_minio(release, cluster, trusting_minio):
    """Its keys last as long as the token. The API server's last ten minutes, so they are cut."""
    made = []

    async def with_a_short_token(request):
        form = dict(parse_qsl(await request.text()))
        token = form["WebIdentityToken"]
        claims = jwt.decode(token, options={"verify_signature": False})
        claims["exp"], header = int(time.time()) + 10, jwt.get_unverified_header(token)
        form["WebIdentityToken"] = jwt.encode(claims, cluster.signing_key, "ES256", header)
        made.append(claims["aud"])
        async with aiohttp.request("POST", trusting_minio.url, data=form) as reply:
            return web.Response(status=reply.status, body=await reply.read())

    bucket = S3Bucket(trusting_minio)
    for number in range(70):
        bucket.put(f"k{number}")
    with serve_in_thread(with_a_short_token, lambda host, target: {}, None) as url:
        operator = start(release, exchange(trusting_minio.url, url))
        release.apply(keyless(bucket, ON_MINIO, limits={"requestsPerSecond": 12}))
        assert release.await_ready()["status"]["objects"] == counts(corrected=70)
    assert made[:4] == [[AUDIENCE]] * 4
    assert metric(operator, "objmeta_passes_total") == 1
    assert metric(operator, "objmeta_requests_total", code="403") == 0


def test_no_token_is_made_without_the_grant_and_none_is_used_after_it(release, obs, iam):
    obs.fill(3)
    operator = start(release, exchange(obs.endpoint, iam.url), is_granted=False, jobs=JOBS)
    release.apply(keyless(obs, ON_OBS), keyless(obs, ON_OBS, name="sharded", parallelism=2))
    release.await_condition("Ready", "TokenNotGranted", "sharded")
    message = condition(release.await_condition("Ready", "TokenNotGranted"), "Ready")["message"]
    assert (iam.requests, jobs_of(release), len(obs.emulator.requests)) == ([], [], 0)
    release.kubectl("delete", "omp", "sharded")

    for command in message.partition("to allow it: ")[2].split(" && "):
        release.cluster.kubectl(*shlex.split(command)[1:])
    assert release.await_ready()["status"]["objects"] == counts(corrected=3)

    # With the keys still in the cache: a pass under way, a Job, and a policy that waits.
    slowly = {"selector": {"prefix": "slow"}, "limits": {"requestsPerSecond": 2}}
    obs.fill(500, "slow")
    release.apply(keyless(obs, ON_OBS, name="slow", **slowly))
    release.apply(keyless(obs, ON_OBS, name="sharded", parallelism=2, selector={"prefix": "k"}))
    only_job(release)
    eventually(lambda: metric(operator, "objmeta_corrections_total", policy="slow"))
    assert len(iam.requests) == 2
    release.kubectl("delete", "rolebinding", "objmeta-token-web")
    for name in ("slow", "sharded", "test"):
        release.await_condition("Ready", "TokenNotGranted", name)
    assert jobs_of(release) == []
    shown = exposed(release, operator)
    assert not [each for each in secrets_of(iam) if each in shown]


def test_a_tenant_gets_nothing_of_anothers_and_chooses_no_address(release, obs, iam):
    other = release.new_namespace("other")
    start(release, exchange(obs.endpoint, iam.url), watchNamespaces=[release.tenant, other])
    release.apply(keyless(obs, ON_OBS))
    release.await_ready()
    elsewhere = keyless(obs, ON_OBS, name="elsewhere")
    elsewhere["spec"]["bucket"]["endpoint"] = iam.url
    grant(release, "absent")
    release.apply(elsewhere, keyless(obs, ON_OBS | {"serviceAccountName": "absent"}, name="absent"))
    release.await_condition("Ready", "NoTokenExchange", "elsewhere")
    release.await_condition("Ready", "ServiceAccountNotFound", "absent")
    assert len(iam.requests) == 2
    from_cluster = ("plan", "--from-cluster=test", "-n", release.tenant)
    env = obs.env | {"KUBECONFIG": str(release.cluster.kubeconfig)}
    assert "--allow-endpoint" in objmeta(*from_cluster, env=env).stderr
    assert objmeta(*from_cluster, "--allow-endpoint=127.0.0.1", env=env).returncode == 0

    # The same names in another namespace, with a grant of its own, get no cached keys.
    release.tenant = other
    release.kubectl("create", "serviceaccount", "web")
    grant(release)
    release.apply(keyless(obs, ON_OBS))
    release.await_condition("Ready", "IdentityRefused")


def test_a_policys_ca_is_not_trusted_for_the_exchange(release, obs):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    pem = authority.cert_pem.bytes().decode()
    with trusting_iam(release, obs, tls) as iam:
        exchanges = [exchange(obs.endpoint, iam.url)]
        operator = start(release, *exchanges)
        release.apply(secret(obs.env | {"ca.crt": pem}), obs.policy(bucket={"identity": ON_OBS}))
        release.await_condition("Ready", "ExchangeFailed")
        assert (iam.requests, len(obs.emulator.requests)) == ([], 0)

        only_the_bucket = [exchanges[0]["endpoint"]]
        release.install(tokenExchanges=exchanges, trustedCA=pem, allowedEndpoints=only_the_bucket)
        operator.stop()
        release.start_operator()
        release.await_ready()
        assert all("x-obs-security-token" in seen.headers for seen in obs.emulator.requests)


def test_a_jobs_pods_get_and_renew_their_own_keys(release, obs, iam):
    iam.longest_life = 5
    obs.fill(40)
    operator = start(release, exchange(obs.endpoint, iam.url), jobs=JOBS)
    release.apply(keyless(obs, ON_OBS, parallelism=2, limits={"requestsPerSecond": 16}))
    pods = waiting_shards(release, only_job(release), 2)
    before = len(iam.requests)
    run_to_end(release, pods)
    assert release.await_ready()["status"]["objects"] == counts(corrected=40)
    assert len(iam.requests) - before >= 2 * 2 * 2  # pods, keys, and calls for each
    assert pods[0]["spec"]["automountServiceAccountToken"] is False
    shown = exposed(release, operator)
    assert not [each for each in secrets_of(iam) if each in shown]


def test_the_keys_serve_a_queue_at_the_matched_endpoint_alone(release, moto, obs):
    bucket = S3Bucket(moto, is_moto=True)
    identity = {"serviceAccountName": "web", "role": "arn:aws:iam::123456789012:role/metadata"}
    start(release, exchange(moto.url, moto.url))
    stray = {"notifications": {"sqs": {"queueUrl": f"{obs.endpoint}/1/q"}}, "mode": "Audit"}
    release.apply(keyless(bucket, identity, **SqsQueue(moto, bucket).spec))
    release.apply(keyless(bucket, identity, name="stray", **stray))
    release.await_ready()
    bucket.put("a")
    eventually(lambda: "cache-control" in bucket.get("a")[1])
    eventually(lambda: "tokenExchanges" in str(release.policy("stray")["status"]))
    assert not obs.emulator.requests


def test_no_job_is_made_if_the_grant_goes_while_the_bucket_is_listed(release, obs, iam):
    obs.fill(4)
    start(release, exchange(obs.endpoint, iam.url), jobs=JOBS)
    hold = obs.hold(lambda request: True)
    release.apply(keyless(obs, ON_OBS, parallelism=2))
    assert hold.reached.wait(60)
    release.kubectl("delete", "rolebinding", "web")
    asking = ["create", "serviceaccounts/web", "--subresource=token"]
    asking.append(f"--as=system:serviceaccount:{release.namespace}:{release.name}")
    eventually(lambda: release.kubectl("auth", "can-i", *asking, check=False).returncode)
    hold.released.set()
    release.await_condition("Ready", "TokenNotGranted")
    events = release.cluster.get("events", None, release.tenant)["items"]
    assert "Job" not in {event["involvedObject"]["kind"] for event in events}
