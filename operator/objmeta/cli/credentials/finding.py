"""Chooses where a bucket's credentials come from, by trying the possible sources in order."""

import os
from pathlib import Path

from objmeta.cli.credentials import huawei, openstack
from objmeta.cli.failure import CommandError
from objmeta.cli.inputs import credentials_for
from objmeta.engine.connection import CredentialSource
from objmeta.policy.manifests import Manifests
from objmeta.policy.models import Bucket, Policy
from objmeta.stores.credentials import CA_KEY, Credentials
from objmeta.stores.errors import AbsentCredentialsError
from objmeta.stores.http.transport import Transport

_CA_FILE_VARIABLES = {"s3": "AWS_CA_BUNDLE", "swift": "OS_CACERT"}


def source_for(policy: Policy, manifests: Manifests, transport: Transport) -> CredentialSource:
    """Returns the source of credentials for the policy's bucket.

    The policy's Secret is used if it was loaded and the bucket has no `identity`. Otherwise the
    user's own credentials are used. For a policy from a cluster, that requires --allow-endpoint,
    because somebody else may have chosen the endpoint that would receive them.
    """
    given = credentials_for(policy, manifests)
    bucket = policy.spec.bucket
    has_secret = manifests.secret_for(policy) is not None
    if has_secret and not bucket.identity:
        return as_source(given)
    if manifests.is_from_cluster and not transport.rules.allowed:
        raise CommandError(
            f"{policy.name} uses an identity, whose keys only the operator gets; to send your own "
            "to its endpoint, name that with --allow-endpoint"
        )
    find = _ambient_source(bucket, transport)

    async def source() -> Credentials:
        keys = (await find()).beside(given)
        variable = _CA_FILE_VARIABLES.get(bucket.provider, "")
        file = keys.get(variable) or os.environ.get(variable)
        return keys.beside(_ca_in(file)) if file and not keys.ca else keys

    return source


def _ambient_source(bucket: Bucket, transport: Transport) -> CredentialSource:
    """Returns the credentials that the provider's own tools would find in this shell."""
    environment = Credentials(os.environ, "the environment")
    found: Credentials | CredentialSource | None = None
    if bucket.provider == "obs":
        found = huawei.find(environment, bucket, transport)
    elif bucket.provider == "swift" and (cloud := openstack.cloud_to_use(environment)):
        return lambda: openstack.read_cloud(cloud)
    elif bucket.provider == "s3" and not environment.get("AWS_ACCESS_KEY_ID"):
        from objmeta.cli.credentials.aws import Profile  # botocore is slow to import.

        found = Profile(bucket.region)
    return found if callable(found) else as_source(found or environment)


def as_source(credentials: Credentials) -> CredentialSource:
    """Returns a source that always gives these credentials."""

    async def source() -> Credentials:
        return credentials

    return source


def _ca_in(file: str) -> Credentials:
    """Returns credentials that hold nothing but the CA certificates in this file."""
    try:
        text = Path(file).expanduser().read_text("ascii", "ignore")
    except OSError as error:
        message = f"cannot read the CA file {file}: {error.strerror}"
        raise AbsentCredentialsError("InvalidCredentials", message) from None
    return Credentials({CA_KEY: text}, file)
