"""This module decides which addresses a policy may make objmeta connect to."""

import socket
from collections.abc import Awaitable
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

import httpx

from objmeta.policy.hosts import port_of
from objmeta.stores.errors import BucketError

METADATA_NETWORKS = tuple(
    ip_network(network)
    for network in (
        "169.254.0.0/16",  # link-local: most clouds' metadata and pod identity services
        "fe80::/10",
        "fd00:ec2::/32",  # AWS
        "fd20:ce::254",  # Google Cloud
        "168.63.129.16",  # Azure
        "100.100.100.200",  # Alibaba Cloud
        "192.0.0.192",  # Oracle Cloud
        "fd00:c1::a9fe:a9fe",
    )
)
# IPv6 addresses that stand for the IPv4 address in their last four bytes.
_IPV4_WRAPPERS = tuple(
    ip_network(network) for network in ("::ffff:0:0/96", "::/96", "64:ff9b::/96")
)


class EndpointRefusedError(BucketError):
    def __init__(self, message: str) -> None:
        super().__init__("EndpointRefused", message)


@dataclass(frozen=True)
class EndpointRules:
    """The hosts that an installation allows, and the networks that it refuses."""

    # Each entry is `host` or `host:port`, and covers the host's subdomains. With no entries, any
    # host is allowed.
    allowed: tuple[str, ...] = ()
    refused_networks: tuple[IPv4Network | IPv6Network, ...] = METADATA_NETWORKS

    def check_origin(self, origin: httpx.URL) -> None:
        """Raises EndpointRefusedError for what can be refused without resolving the name."""
        host = origin.host.rstrip(".")
        if self.allowed and not any(covers(entry, origin) for entry in self.allowed):
            raise EndpointRefusedError(
                "the endpoint is not among those that this installation allows: "
                + ", ".join(self.allowed)
            )
        # A host of this shape is an IP address, and must not reach a resolver.
        if ":" in host or host.replace(".", "").isdigit():
            self.check_address(host)

    def check_address(self, text: str) -> None:
        """Raises EndpointRefusedError for an IP address that is refused or oddly written."""
        try:
            address = ip_address(text)
        except ValueError:
            raise EndpointRefusedError(
                "the endpoint is an IP address in an unusual notation; write it as four numbers"
            ) from None
        candidates: list[IPv4Address | IPv6Address] = [address]
        if any(address in wrapper for wrapper in _IPV4_WRAPPERS):
            candidates.append(IPv4Address(address.packed[-4:]))
        if any(each in network for each in candidates for network in self.refused_networks):
            raise EndpointRefusedError(
                "the endpoint leads to a link-local or cloud metadata address, which is refused"
            )


def covers(entry: str, origin: httpx.URL) -> bool:
    """Whether a `host` or `host:port` entry matches the origin or one of its parent domains."""
    allowed = httpx.URL(f"//{entry}")
    host = origin.host.rstrip(".")
    return allowed.port in (None, port_of(origin)) and f".{host}".endswith(f".{allowed.host}")


async def checked_addresses(look_up: Awaitable[list[str]], rules: EndpointRules) -> list[str]:
    """Awaits the look-up, and returns its addresses if the rules refuse none of them.

    The caller connects to these very addresses, so DNS rebinding gains nothing.
    """
    try:
        addresses = await look_up
    except UnicodeError:  # A label is empty or too long.
        raise socket.gaierror(socket.EAI_NONAME, "not a host name") from None
    for address in addresses:
        rules.check_address(address)
    return addresses
