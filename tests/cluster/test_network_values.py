"""The chart's endpoint list, CA and proxy, as the running operator honours them."""

import ssl

import trustme

from tests.cluster.release import complaints
from tests.servers.processes import LOOPBACK, reserved_port
from tests.support.manifests import condition


def test_an_endpoint_off_the_list_is_stalled(release, obs):
    release.install(allowedEndpoints=["obs.localhost", obs.endpoint.removeprefix("http://")])
    release.start_operator()
    obs.fill(1)

    unlisted = {"endpoint": obs.endpoint.replace(LOOPBACK, "localhost")}
    release.apply_with_keys(obs.policy(bucket=unlisted))
    stalled = release.await_condition("Stalled", "EndpointRefused")
    assert "obs.localhost" in condition(stalled, "Stalled")["message"]
    assert not obs.emulator.requests

    release.apply(obs.policy())
    release.await_ready()
    assert obs.cache_controls() == {"max-age=60"}


def test_the_ca_and_the_proxy_are_for_stores_alone(release, obs):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("localhost").configure_cert(tls)
    obs.fill(1)
    with reserved_port() as closed, obs.emulator.serve(tls) as endpoint:
        # Nothing that goes to this proxy arrives, and the API server's address is not exempt.
        proxy = f"http://{LOOPBACK}:{closed}"
        release.install(
            trustedCA=authority.cert_pem.bytes().decode(),
            proxy={"https": proxy, "http": proxy, "noProxy": "localhost"},
        )
        operator = release.start_operator()

        exempt = {"endpoint": endpoint.replace(LOOPBACK, "localhost")}
        release.apply_with_keys(obs.policy(bucket=exempt))
        release.await_ready()
        assert obs.cache_controls() == {"max-age=60"}
        assert complaints(operator) == []

        release.apply(obs.policy(bucket={"endpoint": endpoint}))
        proxied = release.await_condition("Ready", "Unreachable")
        assert "cannot connect to the proxy" in condition(proxied, "Ready")["message"]
