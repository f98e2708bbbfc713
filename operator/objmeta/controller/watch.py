"""Watches the policies with kopf.

Only kopf's event handlers are used, as they add no finalizers and no annotations.
"""

import itertools
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, cast

import kopf

from objmeta.controller.kube import Json, log_in
from objmeta.policy.models import GROUP, PLURAL, VERSION


async def watch_policies(
    namespaces: Sequence[str],
    on_event: Callable[[str | None, Json], None],
    on_shutdown: Callable[[], Awaitable[None]],
) -> None:
    """Calls `on_event` for each watch event, and `on_shutdown` when kopf stops.

    Returns after SIGTERM or SIGINT, and raises if the watch fails for good.
    """
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    async def login(**_: Any) -> kopf.ConnectionInfo:
        return await _connection_info()

    @kopf.on.event(GROUP, VERSION, PLURAL, registry=registry)
    async def event(event: kopf.RawEvent, **_: Any) -> None:
        on_event(event["type"], dict(event["object"]))

    @kopf.on.cleanup(registry=registry)
    async def cleanup(**_: Any) -> None:
        await on_shutdown()

    await kopf.operator(
        registry=registry,
        settings=_settings(),
        standalone=True,
        # Left to itself kopf looks up the user's name, and a container's user may have none.
        identity=cast(Any, "objmeta"),
        clusterwide=not namespaces,
        namespaces=namespaces,
    )


def _settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    # Scanning would need rights on every CRD and namespace.
    settings.scanning.disabled = True
    settings.watching.server_timeout = 300
    settings.watching.client_timeout = 330
    settings.networking.connect_timeout = 10
    settings.networking.request_timeout = 30
    # The retries are short and endless, so that work goes on within seconds of an API server's
    # return, however late that is.
    settings.networking.error_backoffs = itertools.repeat(2)
    return settings


async def _connection_info() -> kopf.ConnectionInfo:
    configuration = await log_in()
    scheme, _, token = configuration.api_key.get("BearerToken", "").partition(" ")
    return kopf.ConnectionInfo(
        server=configuration.host,
        ca_path=configuration.ssl_ca_cert,
        insecure=not configuration.verify_ssl,
        scheme=scheme.title() or None,
        token=token or None,
        certificate_path=configuration.cert_file,
        private_key_path=configuration.key_file,
        proxy_url=configuration.proxy,
        # kopf logs in again at this time, and refuses a login that equals a failed one.
        expiration=datetime.now(UTC) + timedelta(minutes=5),
    )
