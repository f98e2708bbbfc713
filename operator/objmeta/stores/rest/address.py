"""This module works out where a bucket's requests go, for each style of addressing."""

from dataclasses import dataclass
from ipaddress import ip_address
from urllib.parse import quote

import httpx

from objmeta.policy.hosts import with_scheme
from objmeta.policy.models import Bucket
from objmeta.stores.errors import SpecError


@dataclass(frozen=True)
class Address:
    """The origin and the path of a bucket's requests."""

    origin: httpx.URL
    path: str  # goes before each key: `/bucket/` in path style, else `/`
    location: str  # `endpoint/bucket`, which `Store.locate` returns
    is_custom_domain: bool


def address_of(bucket: Bucket, endpoint: str) -> Address:
    url = httpx.URL(with_scheme(endpoint.rstrip("/")))
    style = bucket.addressing
    if style == "auto":
        # Ceph's `tenant:bucket` cannot be part of a host's name.
        needs_path = url.host == "localhost" or _is_ip_address(url.host) or ":" in bucket.name
        style = "path" if needs_path else "virtualHost"
    location = f"{url.netloc.decode()}/{bucket.name}"
    if style != "virtualHost":
        path = f"/{quote(bucket.name)}/" if style == "path" else "/"
        return Address(url, path, location, style == "customDomain")
    if _is_ip_address(url.host) or ":" in bucket.name:
        raise SpecError(
            "InvalidPolicy", "virtualHost needs a host name; set bucket.addressing: path"
        )
    return Address(url.copy_with(host=f"{bucket.name}.{url.host}"), "/", location, False)


def _is_ip_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True
