"""Where tokens may go. An installation's administrator alone says so."""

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


class TokenExchange(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    endpoint: Annotated[str, Field(pattern=f"^{HOST_AND_PORT}$")]
    url: Annotated[str, Field(pattern=EXCHANGE_URL)]
    # An empty one would get a token for the Kubernetes API itself.
    audience: Annotated[str, Field(min_length=1)]


def exchange_for(exchanges: Sequence[TokenExchange], bucket: Bucket) -> TokenExchange:
    origin = origin_of(bucket)
    if found := next((each for each in exchanges if covers(each.endpoint, origin)), None):
        return found
    raise _no_exchange(f"for {origin.netloc.decode()}")


def require_same_exchange(exchanges: Sequence[TokenExchange], bucket: Bucket, url: str) -> None:
    """Before the bucket's keys go to another host."""
    ours, origin = exchange_for(exchanges, bucket), httpx.URL(url)
    alike = (each for each in exchanges if (each.url, each.audience) == (ours.url, ours.audience))
    if not any(covers(each.endpoint, origin) for each in alike):
        raise _no_exchange(f"for {origin.netloc.decode()}, with the bucket's url and audience")


def origin_of(bucket: Bucket) -> httpx.URL:
    if not (endpoint := bucket.endpoint):
        endpoint = endpoint_of(bucket.region or "us-east-1")
    return httpx.URL(with_scheme(endpoint))


def _no_exchange(which: str) -> AbsentCredentialsError:
    return AbsentCredentialsError(
        "NoTokenExchange",
        f"this installation has no entry in tokenExchanges {which}; ask its administrator for one",
    )
