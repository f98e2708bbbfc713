"""PURGE, one URL a request, as Varnish, nginx and Fastly take it."""

from collections.abc import Mapping, Sequence

from objmeta.cdn.providers.protocol import CdnProvider, Path, PurgeLimits
from objmeta.policy.spec.cdn import TOKEN_KEY
from objmeta.stores.credentials import Credentials

_NOT_CACHED = (404, 412)  # from nginx's modules


class Http(CdnProvider):
    limits = PurgeLimits(files_a_call=1, folders_a_call=0, calls_at_once=16)
    rights = "the cache takes PURGE from this address, and with this token"

    async def purge(self, paths: Sequence[Path], reference: str) -> None:
        (path,) = paths
        reply = await self._send("PURGE", path.text, self._proof)
        if not (reply.ok or reply.status in _NOT_CACHED):
            raise self._refusal(reply)

    def _paths(self, name: str) -> list[Path]:
        return list(map(Path, self.site.spellings(name) + self.site.rare_spellings(name)))

    def _log_in(self, credentials: Credentials) -> None:
        self._proof: dict[str, str] = {}
        if self.cdn.secret_ref:
            header = (self.cdn.token_header or "authorization").lower()
            scheme = "Bearer " if header == "authorization" else ""
            self._proof[header] = scheme + credentials.for_header(TOKEN_KEY)

    def _own_headers(self) -> Mapping[str, str]:
        """The host is part of a cache's key, wherever the request goes."""
        return {"Host": self.site.host} if self.cdn.endpoint else {}
