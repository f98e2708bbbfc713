"""Looks up a policy's credentials in a cluster, from a Secret or from its ServiceAccount."""

import contextlib
import zlib
from typing import TYPE_CHECKING

from objmeta.cdn.providers import provider_of
from objmeta.controller.kube import KubeError
from objmeta.controller.kube.schema import OUTDATED_CRD, obstacle
from objmeta.controller.resource import read_credentials, read_secret, secret_path
from objmeta.policy.models import Policy
from objmeta.policy.spec.cdn import TOKEN_KEY, Cdn
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import TransientError
from objmeta.stores.identity.exchanges import require_same_exchange

if TYPE_CHECKING:
    from objmeta.controller.services import Services


async def credentials_of(
    services: "Services", policy: Policy, to: str | None = None
) -> Credentials:
    """Returns the bucket's credentials. `to` is the URL they are for, if not the bucket's."""
    if error := obstacle(policy.spec, await _missing_fields(services)):
        # The CRD is checked here because no request is sent without credentials.
        raise error
    bucket = policy.spec.bucket
    identities = services.identities
    if not bucket.identity:
        return await read_credentials(services.kube, policy)
    if to:
        require_same_exchange(identities.exchanges, bucket, to)
    keys = await identities.keys(services.kube, services.runtime.transport, policy)
    return keys.beside(await read_credentials(services.kube, policy)) if bucket.secret_ref else keys


async def credentials_of_cdn(services: "Services", policy: Policy, cdn: Cdn) -> Credentials:
    """Returns a CDN's credentials: its own Secret's, or the bucket's if it signs with keys."""
    if cdn.secret_ref:
        assert policy.metadata.namespace
        secret = await read_secret(services.kube, policy.metadata.namespace, cdn.secret_ref.name)
        return secret if cdn.signs else secret.only(TOKEN_KEY)
    if cdn.signs:
        is_own_api = provider_of(cdn).is_own_api
        return await credentials_of(services, policy, None if is_own_api else cdn.endpoint)
    return Credentials({}, "a Secret that secretRef names")


async def version_of_access(services: "Services", policy: Policy, *, afresh: bool) -> str | None:
    """Returns a text that changes with the Secret, the grant, the exchanges and the CRD.

    The text is empty if the Secret or the grant is lacking. The result is None if the API server
    does not say.
    """
    bucket = policy.spec.bucket
    kube = services.kube
    parts = []
    if bucket.secret_ref:
        parts.append(await services.secrets.of(kube, secret_path(policy), afresh=afresh))
    if bucket.identity:
        parts.append(await services.identities.grant(kube, policy, afresh=afresh))
        parts.append(str(zlib.crc32(repr(services.identities.exchanges).encode())))
    with contextlib.suppress(TransientError):
        if obstacle(policy.spec, await _missing_fields(services)):
            parts.append(OUTDATED_CRD)
    if "" in parts:
        return ""
    if None in parts:
        return None
    return " ".join(map(str, parts))


async def _missing_fields(services: "Services") -> frozenset[str]:
    try:
        return await services.crd.missing_fields(services.kube)
    except KubeError as error:
        raise TransientError("ApiServer", f"cannot look at the CRD: {error}") from None
