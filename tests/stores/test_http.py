import ssl
from ipaddress import ip_network

import httpx
import pytest
import trustme
from aiohttp import web

from objmeta.sandbox.obs import ObsEmulator
from objmeta.stores.errors import BucketError, SpecError
from objmeta.stores.http.dialing import route_to
from objmeta.stores.http.guard import EndpointRefusedError, EndpointRules, GuardedResolver
from tests.servers.processes import reserved_port
from tests.support.buckets import SwiftBucket
from tests.support.engine import StubResolver, run_pass
from tests.support.manifests import counts
from tests.support.obs import Obs
from tests.support.relay import relay

METADATA_ADDRESSES = [
    "169.254.169.254",
    "169.254.170.2",
    "fe80::1",
    "fd00:ec2::254",
    "100.100.100.200",
    "168.63.129.16",
    "::ffff:169.254.169.254",
    "64:ff9b::a9fe:a9fe",
]
# The guard's wiring is shown by refusing loopback, so that no test could reach such an address.
NO_LOOPBACK = {"rules": EndpointRules(refused_networks=(ip_network("127.0.0.0/8"),))}


def named(obs):
    return {"endpoint": obs.endpoint.replace("127.0.0.1", "obs.test")}


@pytest.mark.parametrize("address", METADATA_ADDRESSES)
async def test_metadata_addresses_are_refused_as_such_and_behind_a_name(address):
    with pytest.raises(EndpointRefusedError):
        EndpointRules().check_origin(httpx.URL(scheme="http", host=address))
    with pytest.raises(EndpointRefusedError):
        await GuardedResolver(StubResolver("127.0.0.1", address), EndpointRules()).resolve(
            "obs.test"
        )


@pytest.mark.parametrize("host", ["2852039166", "169.254.43518", "169.254.169.254."])
def test_other_notations_of_an_address_are_refused(host):
    with pytest.raises(EndpointRefusedError):
        EndpointRules().check_origin(httpx.URL(f"http://{host}"))


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://obs.example.com", True),
        ("https://bucket.OBS.example.com:8443", True),
        ("https://swift.example.com", True),
        ("https://swift.example.com:8080", False),
        ("https://evilobs.example.com", False),
        ("https://obs.example.com.evil.test", False),
    ],
)
def test_the_list_of_allowed_endpoints(url, allowed):
    rules = EndpointRules(allowed=("obs.example.com", "swift.example.com:443"))
    try:
        rules.check_origin(httpx.URL(url))
    except EndpointRefusedError:
        assert not allowed
    else:
        assert allowed


async def test_a_refused_address_gets_no_request(obs):
    with pytest.raises(SpecError, match="link-local"):
        await run_pass(obs.policy(), transport=NO_LOOPBACK)
    with pytest.raises(EndpointRefusedError):
        await run_pass(obs.policy(bucket=named(obs)), transport=NO_LOOPBACK)
    assert not obs.emulator.requests


async def test_the_address_that_a_log_in_returns_is_guarded_too(obs, swift):
    async def log_in(request, _):
        return web.Response(headers={"x-storage-url": f"{obs.endpoint}/v1/a", "x-auth-token": "t"})

    async with relay(swift.url, log_in) as auth_url:
        rules = EndpointRules(allowed=(auth_url.removeprefix("http://"),))
        with pytest.raises(EndpointRefusedError):
            await run_pass(
                SwiftBucket(swift).policy(), swift.env | {"ST_AUTH": auth_url}, {"rules": rules}
            )
    assert not obs.emulator.requests


@pytest.mark.parametrize("status", [301, 302, 307])
async def test_a_redirect_is_not_followed(obs, status):
    async def redirect(request, _):
        return web.Response(status=status, headers={"location": f"{obs.endpoint}/bucket/"})

    async with relay(obs.endpoint, redirect) as endpoint:
        with pytest.raises(BucketError, match="region"):
            await run_pass(obs.policy(bucket={"endpoint": endpoint}))
    assert not obs.emulator.requests


@pytest.mark.parametrize("status", [200, 400, 403, 500])
async def test_a_replys_body_is_never_echoed(obs, status):
    async def leak(request, _):
        body = "<Error><Code>internal secret</Code><Message>internal secret</Message></Error>"
        return web.Response(
            status=status, text=body, headers={"x-obs-request-id": "internal secret"}
        )

    obs.emulator.intercept = leak
    with pytest.raises(BucketError) as stopped:
        await run_pass(obs.policy())
    assert "secret" not in stopped.value.reason + stopped.value.message


async def test_a_private_ca():
    ca, context, emulator = (
        trustme.CA(),
        ssl.create_default_context(ssl.Purpose.CLIENT_AUTH),
        ObsEmulator(),
    )
    ca.issue_cert("bucket.obs.test").configure_cert(context)
    pem = ca.cert_pem.bytes().decode()
    with emulator.serve(context) as endpoint:
        obs = Obs(emulator, emulator.create_bucket("bucket"), endpoint)
        obs.bucket.put("k")
        policy = obs.policy(bucket={"endpoint": named(obs)["endpoint"].removeprefix("https://")})
        assert (await run_pass(policy, obs.env | {"ca.crt": pem})).counts == counts(corrected=1)
        assert (await run_pass(policy, transport={"trusted_ca": pem})).counts == counts(inSync=1)
        with pytest.raises(BucketError, match=r"add ca\.crt"):
            await run_pass(policy)
        with pytest.raises(BucketError, match="not a PEM"):
            await run_pass(policy, obs.env | {"ca.crt": "nonsense"})


@pytest.mark.parametrize(("no_proxy", "proxied"), [("", True), (".obs.test", False)])
async def test_proxy_variables(obs, monkeypatch, no_proxy, proxied):
    obs.bucket.put("a/../b")
    seen = []

    async def proxy(request, forward):
        seen.append(request.method)
        return await forward()

    async with relay(obs.endpoint, proxy) as address:
        monkeypatch.setenv("HTTP_PROXY", address)
        monkeypatch.setenv("NO_PROXY", no_proxy)
        assert (await run_pass(obs.policy(bucket=named(obs)))).counts == counts(corrected=1)
    assert seen == (["GET", "HEAD", "PUT", "HEAD"] if proxied else [])


@pytest.mark.parametrize("selector", [{"prefix": "k"}, {"objects": [{"key": "k"}]}])
async def test_a_dead_endpoint_stops_the_pass(obs, selector):
    with reserved_port() as port, pytest.raises(BucketError) as stopped:
        await run_pass(
            obs.policy(selector=selector, bucket={"endpoint": f"http://127.0.0.1:{port}"})
        )
    assert stopped.value.reason == "Unreachable"


async def test_behind_a_proxy_the_name_is_checked_too(obs, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", obs.endpoint)
    with pytest.raises(EndpointRefusedError):
        await run_pass(obs.policy(bucket=named(obs)), transport=NO_LOOPBACK)
    assert not obs.emulator.requests


async def test_a_name_that_cannot_be_encoded_just_does_not_resolve():
    class Encoding(StubResolver):
        async def resolve(self, host, port, family):
            host.encode("idna")

    with pytest.raises(OSError, match="not a host name"):
        await GuardedResolver(Encoding(), EndpointRules()).resolve("a..b")


@pytest.mark.parametrize(
    ("no_proxy", "host", "is_exempt"),
    [
        ("::1", "::1", True),
        ("a.test, [fd12::1]", "fd12:0::1", True),
        ("10.0.0.0/8", "10.1.2.3", True),
        ("fd12::/16", "fd12::1", True),
        ("10.0.0.0/8,::1", "192.0.2.1", False),
    ],
)
def test_no_proxy_takes_addresses_and_ranges(monkeypatch, no_proxy, host, is_exempt):
    monkeypatch.setenv("HTTP_PROXY", "proxy.test")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert (route_to(httpx.URL(scheme="http", host=host)).proxy is None) == is_exempt


async def test_a_proxys_bad_certificate_is_named_as_such(obs, monkeypatch):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    with ObsEmulator().serve(context) as address:
        monkeypatch.setenv("HTTP_PROXY", address)
        with pytest.raises(BucketError, match="the proxy's certificate is not trusted"):
            await run_pass(obs.policy(bucket=named(obs)))
