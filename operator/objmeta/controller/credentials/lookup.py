"""A policy's credentials in a cluster: a Secret's, or its ServiceAccount's."""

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
    """`to` is the URL that they are for, if it is not the bucket's."""
    if error := obstacle(policy.spec, await _missing_fields(services)):
        raise error  # Here, since no request is sent without them.
    bucket, identities = policy.spec.bucket, services.identities
    if not bucket.identity:
        return await read_credentials(services.kube, policy)
    if to:
        require_same_exchange(identities.exchanges, bucket, to)
    keys = await identities.keys(services.kube, services.runtime.transport, policy)
    return keys.beside(await read_credentials(services.kube, policy)) if bucket.secret_ref else keys


async def credentials_of_cdn(services: "Services", policy: Policy, cdn: Cdn) -> Credentials:
    if cdn.secret_ref:
        assert policy.metadata.namespace
        secret = await read_secret(services.kube, policy.metadata.namespace, cdn.secret_ref.name)
        return secret if cdn.signs else secret.only(TOKEN_KEY)
    if cdn.signs:
        is_own_api = provider_of(cdn).is_own_api
        return await credentials_of(services, policy, None if is_own_api else cdn.endpoint)
    return Credentials({}, "a Secret that secretRef names")


async def version_of_access(services: "Services", policy: Policy, *, afresh: bool) -> str | None:
    """It changes with the Secret, the grant, the exchanges and the CRD. Empty if one of the first
    two is lacking; None if the API server does not say.
    """
    bucket, kube, parts = policy.spec.bucket, services.kube, []
    if bucket.secret_ref:
        parts.append(await services.secrets.of(kube, secret_path(policy), afresh=afresh))
    if bucket.identity:
        parts.append(await services.identities.grant(kube, policy, afresh=afresh))
        parts.append(str(zlib.crc32(repr(services.identities.exchanges).encode())))
    with contextlib.suppress(TransientError):
        parts += [OUTDATED_CRD] if obstacle(policy.spec, await _missing_fields(services)) else []
    return "" if "" in parts else None if None in parts else " ".join(map(str, parts))


async def _missing_fields(services: "Services") -> frozenset[str]:
    try:
        return await services.crd.missing_fields(services.kube)
    except KubeError as error:
        raise TransientError("ApiServer", f"cannot look at the CRD: {error}") from None
