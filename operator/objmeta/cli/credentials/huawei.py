"""Finds OBS credentials in the variables of Huawei's SDK and of the Terraform providers."""

import re
from pathlib import Path

from pydantic import ValidationError

from objmeta.cli.failure import CommandError
from objmeta.engine.connection import CredentialSource
from objmeta.policy.hosts import with_scheme
from objmeta.policy.models import Bucket, Identity
from objmeta.stores.credentials import Credentials
from objmeta.stores.http.transport import Transport
from objmeta.stores.identity.exchanges import EXCHANGE_URL, origin_of
from objmeta.stores.identity.renewing import from_token_file

# Each triple names the variables for the access key, the secret key and the security token.
_OBS_VARIABLES = ("OBS_ACCESS_KEY_ID", "OBS_SECRET_ACCESS_KEY", "OBS_SECURITY_TOKEN")
_OTHER_TOOLS_VARIABLES = (
    ("HUAWEICLOUD_SDK_AK", "HUAWEICLOUD_SDK_SK", "HUAWEICLOUD_SDK_SECURITY_TOKEN"),
    ("HW_ACCESS_KEY", "HW_SECRET_KEY", "HW_SECURITY_TOKEN"),
    ("OS_ACCESS_KEY", "OS_SECRET_KEY", "OS_SECURITY_TOKEN"),  # The Open Telekom Cloud uses these.
)
_PROVIDER = "HUAWEICLOUD_SDK_IDP_ID"
_TOKEN_FILE = "HUAWEICLOUD_SDK_ID_TOKEN_FILE"
_IAM = "HUAWEICLOUD_SDK_IAM_ENDPOINT"
_INCOMPLETE = (
    f"{_TOKEN_FILE} needs {_PROVIDER}, the identity provider's id, and {_IAM}, "
    "like https://iam.eu-de.otc.t-systems.com"
)


def find(
    environment: Credentials, bucket: Bucket, transport: Transport
) -> Credentials | CredentialSource | None:
    """Returns the keys in another tool's variables, or a source that exchanges an ID token.

    Returns None if OBS_ACCESS_KEY_ID is set, which takes precedence, or if nothing is found. The
    caller then uses the environment as it is.
    """
    if environment.get(_OBS_VARIABLES[0]):
        return None
    if file := environment.get(_TOKEN_FILE):
        return _by_token(Path(file), environment, bucket, transport)
    for names in _OTHER_TOOLS_VARIABLES:
        if environment.get(names[0]):
            if not environment.get(names[1]):
                raise CommandError(f"{names[0]} is set, but {names[1]} is not; add it")
            values = (environment.get(name) or "" for name in names)
            return Credentials(
                dict(zip(_OBS_VARIABLES, values, strict=True)), f"the variable {names[0]}"
            )
    return None


def _by_token(
    file: Path, environment: Credentials, bucket: Bucket, transport: Transport
) -> CredentialSource:
    """Returns a source that exchanges the ID token in `file` for temporary keys at IAM."""
    # A policy must not choose where the token is sent, so the IAM endpoint comes from the
    # environment. Huawei's IAM is the default only for a bucket at Huawei, so that it never
    # receives a token that is meant for another cloud.
    is_huawei = origin_of(bucket).host.endswith(".myhuaweicloud.com")
    url = environment.get(_IAM) or ("iam.myhuaweicloud.com" if is_huawei else "")
    url = with_scheme(url)
    try:
        identity = Identity.model_validate(
            {"serviceAccountName": "cli", "identityProvider": environment.get(_PROVIDER)}
        )
    except ValidationError:
        raise CommandError(_INCOMPLETE) from None
    if not re.fullmatch(EXCHANGE_URL, url):
        raise CommandError(_INCOMPLETE)
    keys = from_token_file(file, identity, url, transport)

    async def source() -> Credentials:
        return (await keys()).named(f"the ID token in {file}")

    return source
