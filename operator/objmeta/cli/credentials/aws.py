"""Gets the keys of an AWS profile through botocore, without ever asking a metadata service."""

import asyncio
import logging
import os
import time
from typing import Any

from botocore import credentials as providers
from botocore import exceptions
from botocore.session import Session

from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import (
    AbsentCredentialsError,
    CredentialsError,
    StoreError,
    TransientError,
)
from objmeta.stores.http.session import identifier

# botocore does not say when keys expire, only whether they outlast a given time. These lifetimes,
# in seconds, are tried in turn to find a lower bound.
_LIFETIMES = (120, 60, 30, 15, 8, 4, 2)

# botocore logs a failed renewal with its traceback, and goes on with the old keys. This handler
# keeps Python from printing that traceback when no logging is configured.
logging.getLogger("botocore").addHandler(logging.NullHandler())


class Profile:
    """A credential source for the AWS profile that the environment names, or the default one."""

    def __init__(self, region: str | None) -> None:
        self._region = os.environ.get("AWS_REGION") or region
        self._name = os.environ.get("AWS_DEFAULT_PROFILE") or os.environ.get("AWS_PROFILE")
        self._found: Any = None

    async def __call__(self) -> Credentials:
        try:
            return await asyncio.to_thread(self._current)
        except StoreError:
            raise
        except Exception as error:
            # botocore raises all sorts of exceptions if a credential helper's output is malformed.
            raise _explained(error, self._name or "default") from None

    def _current(self) -> Credentials:
        """Returns the profile's current keys. It may block on files, helpers and the network."""
        found = self._found or self._find()
        self._found = found
        keys = found.get_frozen_credentials()
        values = {
            "AWS_ACCESS_KEY_ID": keys.access_key,
            "AWS_SECRET_ACCESS_KEY": keys.secret_key,
            "AWS_SESSION_TOKEN": keys.token or "",
        }
        source = f"the AWS profile {self._name or 'default'} ({found.method})"
        if not isinstance(found, providers.RefreshableCredentials):
            # Static keys are not cached: if the store refuses them, the file may hold newer ones.
            self._found = None
            return Credentials(values, source)
        now = time.time()
        lifetime = next((seconds for seconds in _LIFETIMES if not found.refresh_needed(seconds)), 1)
        return Credentials(values, source, renew_at=now + lifetime / 2, expires_at=now + lifetime)

    def _find(self) -> Any:
        """Returns botocore's credentials object, from a chain of the profile's providers only."""
        session = Session()
        name = self._name or "default"
        cache: dict[str, Any] = {}
        # In the mode `auto`, botocore would ask the metadata service for the region.
        session.set_config_variable("defaults_mode", "legacy")
        region = session.get_config_variable("region") or self._region or "us-east-1"
        session.set_config_variable("region", region)
        builder = providers.ProfileProviderBuilder(session, cache, region)
        assume_role = providers.AssumeRoleProvider(
            lambda: session.full_config,
            session.create_client,
            cache,
            name,
            credential_sourcer=providers.CanonicalNameCredentialSourcer([providers.EnvProvider()]),
            profile_provider_builder=builder,
        )
        # A client that a provider creates must not fall back on botocore's default chain either,
        # because that chain ends at the metadata service.
        session.register_component("credential_provider", providers.CredentialResolver([]))
        found = providers.CredentialResolver(
            [assume_role, *builder.providers(name)]
        ).load_credentials()
        if found is None:
            raise AbsentCredentialsError(
                "MissingCredentials",
                f"AWS_ACCESS_KEY_ID is not set in the environment, and the AWS profile {name} "
                "gives no keys; add it, or set AWS_PROFILE",
            )
        return found


def _explained(error: Exception, profile: str) -> StoreError:
    """Translates an exception from botocore into a StoreError with a message of our own.

    The original text is never shown, because it can hold a credential helper's output or a line of
    a credentials file.
    """
    where = f"the AWS profile {profile}"
    if isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError):
        return TransientError("ExchangeFailed", f"{where}: its token service cannot be reached")
    if isinstance(error, exceptions.ClientError):
        code = identifier(error.response.get("Error", {}).get("Code")) or "an error"
        advice = "check its role, and whom that trusts"
        return CredentialsError("IdentityRefused", f"{where}: the answer is {code}; {advice}")
    if isinstance(error, exceptions.ProfileNotFound):
        cause = "does not exist; check AWS_PROFILE"
    elif isinstance(error, exceptions.SSOError | exceptions.TokenRetrievalError):
        cause = "has no valid SSO session; run aws sso login"
    elif isinstance(error, exceptions.MissingDependencyException):
        cause = "comes from aws login, which needs a compiled library; pip install 'botocore[crt]'"
    elif isinstance(error, exceptions.InvalidConfigError) and "credential source" in str(error):
        cause = "has a credential_source, and no metadata service is asked; use source_profile"
    else:
        cause = f"gives no keys ({type(error).__name__}); try aws sts get-caller-identity"
    return AbsentCredentialsError("InvalidCredentials", f"{where} {cause}")
