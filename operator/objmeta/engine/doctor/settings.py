"""Grades what a store says about itself and its bucket. Nothing here sends a request."""

from collections.abc import Iterator
from ipaddress import ip_address

from objmeta.engine.doctor.checks import DoctorCheck, Grade
from objmeta.policy import units
from objmeta.policy.providers import Provider
from objmeta.stores.description import Description

# A clock that is off by more than this is reported. Stores refuse requests from 900 seconds.
_MAX_CLOCK_SKEW_SECONDS = 300


def connection_checks(description: Description, now: float) -> Iterator[DoctorCheck]:
    """Yields the checks of the host's name, of TLS and of the clock."""
    origin = description.origin
    yield DoctorCheck("name", Grade.OK, f"{origin.host} answers")
    if origin.scheme == "https":
        yield DoctorCheck("tls", Grade.OK, "the certificate is trusted")
    elif _is_loopback(origin.host):
        yield DoctorCheck("tls", Grade.NOTE, "none, on this machine")
    else:
        yield DoctorCheck(
            "tls", Grade.LIMIT, "none: metadata and tokens travel in the clear; use https"
        )
    if not (store_time := units.instant(description.date or "")):
        yield DoctorCheck("clock", Grade.NOTE, "the store does not tell its time")
    elif (skew := abs(store_time.timestamp() - now)) > _MAX_CLOCK_SKEW_SECONDS:
        yield DoctorCheck("clock", Grade.LIMIT, f"{skew:,.0f} s off the store's; set it")
    else:
        yield DoctorCheck("clock", Grade.OK, "agrees with the store's")


def bucket_checks(description: Description, provider: Provider) -> Iterator[DoctorCheck]:
    """Yields the checks of the server, and of the bucket's versioning, locks and defaults."""
    yield DoctorCheck("server", Grade.OK, description.server)
    yield from (DoctorCheck("server", Grade.NOTE, limit) for limit in description.limits)
    copies = provider.edits_by_copy
    if description.versioning is None:
        yield DoctorCheck("versioning", Grade.NOTE, "the credentials may not read it")
    elif description.versioning == "Enabled":
        yield DoctorCheck(
            "versioning", Grade.OK, "on; each copy adds a version" if copies else "on"
        )
    else:
        yield DoctorCheck("versioning", Grade.OK, "suspended" if description.versioning else "off")
    if description.has_locks is None:
        yield DoctorCheck("locks", Grade.NOTE, "the credentials may not read the bucket's settings")
    else:
        yield DoctorCheck("locks", Grade.OK, "on" if description.has_locks else "off")
    if copies:
        yield from _default_checks(description)


def _default_checks(description: Description) -> Iterator[DoctorCheck]:
    """Checks the bucket's default retention and encryption, which a copy gains as a new object."""
    retention = description.default_retention
    encryption = description.default_encryption
    if retention:
        message = f"retention {retention}: objects that a copy would newly lock are skipped"
        yield DoctorCheck("defaults", Grade.LIMIT, message)
    if encryption is None:
        message = "the credentials may not read the default encryption, which a copy could gain"
        yield DoctorCheck("defaults", Grade.NOTE, message)
    elif "kms" in encryption:
        yield DoctorCheck(
            "defaults", Grade.NOTE, "a KMS key: objects without encryption are skipped"
        )
    elif not retention:
        yield DoctorCheck("defaults", Grade.OK, "none that a copy would gain")


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return f".{host}".endswith(".localhost")
