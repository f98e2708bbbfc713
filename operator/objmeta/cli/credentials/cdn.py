"""Finds a CDN's credentials: in its Secret if that was loaded, and else in the environment."""

import os

from objmeta.cli.credentials.finding import as_source, source_for
from objmeta.cli.failure import CommandError
from objmeta.engine.connection import CredentialSource
from objmeta.policy.manifests import InvalidManifestsError, Manifests
from objmeta.policy.models import Policy
from objmeta.policy.spec.cdn import TOKEN_KEY, Cdn
from objmeta.stores.credentials import Credentials
from objmeta.stores.http.transport import Transport

TOKEN_VARIABLE = "OBJMETA_CDN_TOKEN"


def source_for_cdn(
    cdn: Cdn, policy: Policy, manifests: Manifests, transport: Transport
) -> CredentialSource:
    """Returns the source of credentials for one of the policy's CDNs.

    A CDN that signs its requests and names no Secret uses the bucket's credentials. A CDN that
    takes a token is given only that token and the CA.
    """
    if cdn.signs and not cdn.secret_ref:
        return source_for(policy, manifests, transport)
    secret = _secret_of(cdn, policy, manifests)
    if secret is not None or manifests.is_from_cluster or not cdn.needs_credentials:
        name = cdn.secret_ref.name if cdn.secret_ref else "of secretRef"
        credentials = Credentials(secret or {}, f"the Secret {name}")
    elif cdn.signs:
        credentials = Credentials(os.environ, "the environment")
    elif _count_cdns_lacking_token(manifests) > 1:
        # If several CDNs shared the variable, one of them would be sent another's token.
        hint = f"a Secret given with -f, and {TOKEN_VARIABLE} serves one CDN only"
        credentials = Credentials({}, hint)
    else:
        token = {TOKEN_KEY: os.environ.get(TOKEN_VARIABLE, "")}
        credentials = Credentials(token, f"a Secret given with -f, nor as {TOKEN_VARIABLE}")
    return as_source(credentials if cdn.signs else credentials.only(TOKEN_KEY))


def _secret_of(cdn: Cdn, policy: Policy, manifests: Manifests) -> dict[str, str] | None:
    try:
        return manifests.secret_for(policy, cdn.secret_ref) if cdn.secret_ref else None
    except InvalidManifestsError as error:
        raise CommandError(*error.messages) from None


def _count_cdns_lacking_token(manifests: Manifests) -> int:
    """Counts the distinct CDNs that need a token and whose Secret was not loaded."""
    cdns = {
        (cdn.provider, cdn.secret_ref)
        for policy in manifests.policies
        for cdn in policy.spec.cdn or ()
        if cdn.needs_credentials and not cdn.signs and _secret_of(cdn, policy, manifests) is None
    }
    return len(cdns)
