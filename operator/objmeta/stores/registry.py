"""Maps a bucket's provider to its store. No other module knows all the stores."""

from collections.abc import Callable
from typing import NamedTuple

from objmeta.policy.models import Bucket
from objmeta.stores.credentials import Credentials
from objmeta.stores.http.session import RequestLimiter, Session
from objmeta.stores.http.transport import Transport
from objmeta.stores.obs import store as obs
from objmeta.stores.protocol import ObjectStore
from objmeta.stores.swift import login as swift_login
from objmeta.stores.swift.store import SwiftStore


class _Driver(NamedTuple):
    """How to open one provider's store, and which keys of a Secret it reads."""

    open: Callable[[Bucket, Credentials, Session], ObjectStore]
    credential_keys: tuple[str, ...]


def _open_s3(bucket: Bucket, credentials: Credentials, session: Session) -> ObjectStore:
    # The import is deferred because the package is large, and only S3 needs it.
    from objmeta.stores.s3.store import S3Store

    return S3Store(bucket, credentials, session)


_DRIVERS = {
    "obs": _Driver(obs.ObsStore, obs.CREDENTIAL_KEYS),
    "swift": _Driver(SwiftStore, swift_login.CREDENTIAL_KEYS),
    "s3": _Driver(_open_s3, ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")),
}


def open_store(
    bucket: Bucket,
    credentials: Credentials,
    transport: Transport,
    turnstile: RequestLimiter | None = None,
) -> ObjectStore:
    """Creates the store for the bucket's provider, without sending a request."""
    session = Session(transport, credentials, turnstile or RequestLimiter())
    return _DRIVERS[bucket.provider].open(bucket, credentials, session)


def credential_keys(bucket: Bucket) -> tuple[str, ...]:
    """Returns the keys that the bucket's store reads from a Secret, apart from `ca.crt`."""
    return _DRIVERS[bucket.provider].credential_keys
