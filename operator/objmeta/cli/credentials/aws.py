"""botocore's sources of credentials, but for those that ask a metadata service."""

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

_LIVES = (120, 60, 30, 15, 8, 4, 2)  # botocore tells only whether keys outlast a given time

# It logs a failed renewal with its traceback, and goes on with the old keys.
logging.getLogger("botocore").addHandler(logging.NullHandler())


class Profile:
    def __init__(self, region: str | None) -> None:
        self._region = os.environ.get("AWS_REGION") or region
        self._name = os.environ.get("AWS_DEFAULT_PROFILE") or os.environ.get("AWS_PROFILE")
        self._found: Any = None

    async def __call__(self) -> Credentials:
        try:
            return await asyncio.to_thread(self._current)
        except StoreError:
            raise
        except Exception as error:  # A helper's odd output makes it raise all sorts.
            raise _explained(error, self._name or "default") from None

    def _current(self) -> Credentials:
        self._found = found = self._found or self._find()
        keys = found.get_frozen_credentials()
        values = {
            "AWS_ACCESS_KEY_ID": keys.access_key,
            "AWS_SECRET_ACCESS_KEY": keys.secret_key,
            "AWS_SESSION_TOKEN": keys.token or "",
        }
        source = f"the AWS profile {self._name or 'default'} ({found.method})"
        if not isinstance(found, providers.RefreshableCredentials):
            self._found = None  # If the store refuses them, the file may hold newer ones by then.
            return Credentials(values, source)
        now, life = time.time(), next((s for s in _LIVES if not found.refresh_needed(s)), 1)
        return Credentials(values, source, renew_at=now + life / 2, expires_at=now + life)

    def _find(self) -> Any:
        session, name, cache = Session(), self._name or "default", dict[str, Any]()
        session.set_config_variable("defaults_mode", "legacy")  # `auto` asks for the region
        region = session.get_config_variable("region") or self._region or "us-east-1"
        session.set_config_variable("region", region)
        builder = providers.ProfileProviderBuilder(session, cache, region)
        assuming = providers.AssumeRoleProvider(
            lambda: session.full_config,
            session.create_client,
            cache,
            name,
            credential_sourcer=providers.CanonicalNameCredentialSourcer([providers.EnvProvider()]),
            profile_provider_builder=builder,
        )
        # Whatever client a provider makes must not fall back on the usual chain either.
        session.register_component("credential_provider", providers.CredentialResolver([]))
        found = providers.CredentialResolver(
            [assuming, *builder.providers(name)]
        ).load_credentials()
        if found is None:
            raise AbsentCredentialsError(
                "MissingCredentials",
                f"AWS_ACCESS_KEY_ID is not set in the environment, and the AWS profile {name} "
                "gives no keys; add it, or set AWS_PROFILE",
            )
        return found


def _explained(error: Exception, profile: str) -> StoreError:
    """In our own words: its text can hold a helper's output, or a line of a file."""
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
