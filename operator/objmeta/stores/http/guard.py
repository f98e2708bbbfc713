"""This module applies the rules for endpoints to an aiohttp client, and re-exports them."""

import socket

from aiohttp.abc import AbstractResolver, ResolveResult

from objmeta.stores.http.endpoints import (
    METADATA_NETWORKS,
    EndpointRefusedError,
    EndpointRules,
    checked_addresses,
)

__all__ = ["METADATA_NETWORKS", "EndpointRefusedError", "EndpointRules", "GuardedResolver"]


class GuardedResolver(AbstractResolver):
    """A resolver that raises EndpointRefusedError if a name leads to a refused address."""

    def __init__(self, resolver: AbstractResolver, rules: EndpointRules) -> None:
        self._resolver = resolver
        self._rules = rules

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        results: list[ResolveResult] = []

        async def look_up() -> list[str]:
            results.extend(await self._resolver.resolve(host, port, family))
            return [result["host"] for result in results]

        await checked_addresses(look_up(), self._rules)
        return results

    async def close(self) -> None:
        await self._resolver.close()
