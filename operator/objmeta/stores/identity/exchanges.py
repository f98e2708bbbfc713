"""This module finds the token exchange to which a bucket's ID token may be sent.

Only the administrator of an installation configures exchanges; a policy cannot name one.
"""

from collections.abc import Sequence
from typing import Annotated

import httpx
from pydantic import BaseModel, ConfigDict, Field

from objmeta.policy.hosts import HOST_AND_PORT, with_scheme
from objmeta.policy.models import Bucket
from objmeta.stores.errors import AbsentCredentialsError
from objmeta.stores.http.endpoints import covers
from objmeta.stores.s3.regions import endpoint_of

EXCHANGE_URL = f"^https?://{HOST_AND_PORT}(/[A-Za-z0-9_./~-]*)?$"


# One entry of `tokenExchanges`: for buckets at `endpoint`, a token for `audience` is traded at
# `url`.
class TokenExchange(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    endpoint: Annotated[str, Field(pattern=f"^{HOST_AND_PORT}$")]
    url: Annotated[str, Field(pattern=EXCHANGE_URL)]
    # An empty audience would yield a token for the Kubernetes API itself.
    audience: Annotated[str, Field(min_length=1)]


def exchange_for(exchanges: Sequence[TokenExchange], bucket: Bucket) -> TokenExchange:
    """Returns the first exchange that covers the bucket's endpoint, or raises if none does."""
    origin = origin_of(bucket)
    if found := next((each for each in exchanges if covers(each.endpoint, origin)), None):
        return found
    raise _no_exchange(f"for {origin.netloc.decode()}")


def require_same_exchange(exchanges: Sequence[TokenExchange], bucket: Bucket, url: str) -> None:
    """Raises unless the host of `url` has the same exchange URL and audience as the bucket.

    Call it before the bucket's keys are used with another host.
    """
    ours = exchange_for(exchanges, bucket)
    origin = httpx.URL(url)
    alike = (each for each in exchanges if (each.url, each.audience) == (ours.url, ours.audience))
    if not any(covers(each.endpoint, origin) for each in alike):
        raise _no_exchange(f"for {origin.netloc.decode()}, with the bucket's url and audience")


def origin_of(bucket: Bucket) -> httpx.URL:
    """Returns the bucket's endpoint as a URL. Without one, it is that of the AWS region."""
    if not (endpoint := bucket.endpoint):
        endpoint = endpoint_of(bucket.region or "us-east-1")
    return httpx.URL(with_scheme(endpoint))


def _no_exchange(which: str) -> AbsentCredentialsError:
    return AbsentCredentialsError(
        "NoTokenExchange",
        f"this installation has no entry in tokenExchanges {which}; ask its administrator for one",
    )
