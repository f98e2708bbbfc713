"""Purges with the HTTP method PURGE, as Varnish, nginx and Fastly take it."""

from collections.abc import Mapping, Sequence

from objmeta.cdn.providers.protocol import CdnProvider, Path, PurgeLimits
from objmeta.policy.spec.cdn import TOKEN_KEY
from objmeta.stores.credentials import Credentials

# nginx's purge modules answer with these statuses for a URL that is not cached.
_NOT_CACHED = (404, 412)


class Http(CdnProvider):
    """Sends one PURGE request for each URL. It cannot purge a folder."""

    limits = PurgeLimits(files_a_call=1, folders_a_call=0, calls_at_once=16)
    rights = "the cache takes PURGE from this address, and with this token"

    async def purge(self, paths: Sequence[Path], reference: str) -> None:
        (path,) = paths
        reply = await self._send("PURGE", path.text, self._auth_headers)
        if not (reply.ok or reply.status in _NOT_CACHED):
            raise self._refusal(reply)

    def _paths(self, name: str) -> list[Path]:
        return list(map(Path, self.site.spellings(name) + self.site.rare_spellings(name)))

    def _log_in(self, credentials: Credentials) -> None:
        self._auth_headers: dict[str, str] = {}
        if self.cdn.secret_ref:
            header = (self.cdn.token_header or "authorization").lower()
            scheme = "Bearer " if header == "authorization" else ""
            self._auth_headers[header] = scheme + credentials.for_header(TOKEN_KEY)

    def _own_headers(self) -> Mapping[str, str]:
        """Keeps the site's Host when requests go to `endpoint`: it is part of the cache key."""
        return {"Host": self.site.host} if self.cdn.endpoint else {}
