"""The one place that knows every store."""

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
    open: Callable[[Bucket, Credentials, Session], ObjectStore]
    credential_keys: tuple[str, ...]


def _open_s3(bucket: Bucket, credentials: Credentials, session: Session) -> ObjectStore:
    from objmeta.stores.s3.store import S3Store  # A large package, which only S3 needs.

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
    """Sends nothing yet."""
    session = Session(transport, credentials, turnstile or RequestLimiter())
    return _DRIVERS[bucket.provider].open(bucket, credentials, session)


def credential_keys(bucket: Bucket) -> tuple[str, ...]:
    """The keys that the bucket's store reads from a Secret, `ca.crt` aside."""
    return _DRIVERS[bucket.provider].credential_keys
