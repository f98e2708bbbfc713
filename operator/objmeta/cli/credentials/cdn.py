"""A CDN's credentials: its Secret among the files, or else the environment."""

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
    if cdn.signs and not cdn.secret_ref:
        return source_for(policy, manifests, transport)
    secret = _secret_of(cdn, policy, manifests)
    if secret is not None or manifests.is_from_cluster or not cdn.needs_credentials:
        name = cdn.secret_ref.name if cdn.secret_ref else "of secretRef"
        credentials = Credentials(secret or {}, f"the Secret {name}")
    elif cdn.signs:
        credentials = Credentials(os.environ, "the environment")
    elif _count_takers(manifests) > 1:  # One would be shown the token of another.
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


def _count_takers(manifests: Manifests) -> int:
    takers = {
        (cdn.provider, cdn.secret_ref)
        for policy in manifests.policies
        for cdn in policy.spec.cdn or ()
        if cdn.needs_credentials and not cdn.signs and _secret_of(cdn, policy, manifests) is None
    }
    return len(takers)
