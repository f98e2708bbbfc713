"""Finds the bucket and key that a request is about."""

import ipaddress
from collections.abc import Collection
from dataclasses import dataclass
from urllib.parse import parse_qsl, quote, unquote

from objmeta.sandbox.obs.model import EmulatedBucket


@dataclass(frozen=True)
class RequestAddress:
    """What a request is addressed to. `bucket` and `key` are None if it names none."""

    bucket: str | None
    key: str | None
    query: dict[str, str]
    custom_domain: str | None = None

    @property
    def resource(self) -> str:
        """Returns the path in the form that is signed, however the client encoded it."""
        if self.bucket is None:
            return "/"
        return f"/{self.custom_domain or self.bucket}/{quote(self.key or '')}"


def resolve(host: str, target: str, buckets: Collection[EmulatedBucket]) -> RequestAddress:
    """Finds the address of a request in custom-domain, path or virtual-host style.

    The raw request target is split by hand, because a URL library would fold `..` and `//` in keys.
    """
    path, _, query_string = target.removeprefix("/").partition("?")
    query = dict(parse_qsl(query_string, keep_blank_values=True))
    hostname = _without_port(host).lower()
    for bucket in buckets:
        if bucket.custom_domain == hostname:
            return RequestAddress(bucket.name, unquote(path) or None, query, hostname)
    if hostname == "localhost" or _is_ip_address(hostname):
        name, _, path = path.partition("/")
    else:
        name = _virtual_host_bucket(hostname, buckets)
    return RequestAddress(name or None, unquote(path) or None, query)


def _virtual_host_bucket(hostname: str, buckets: Collection[EmulatedBucket]) -> str:
    # Bucket names may contain dots, so the first label is only a fallback.
    known = (bucket.name for bucket in buckets if hostname.startswith(f"{bucket.name}."))
    return max(known, key=len, default=hostname.partition(".")[0])


def _without_port(host: str) -> str:
    name, colon, port = host.rpartition(":")
    return name if colon and port.isdigit() else host


def _is_ip_address(hostname: str) -> bool:
    try:
        ipaddress.ip_address(hostname.strip("[]"))
    except ValueError:
        return False
    return True


# Released names, which programs may still use.
from objmeta.sandbox.obs.addressing import RequestAddress as Address  # noqa: E402, F401
