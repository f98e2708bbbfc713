"""Purges through Cloudflare's purge_cache API."""

import json
from collections.abc import Sequence

from objmeta.cdn.providers.protocol import CdnProvider, Path, PurgeLimits, json_in
from objmeta.policy.spec.cdn import TOKEN_KEY
from objmeta.stores.credentials import Credentials


class Cloudflare(CdnProvider):
    """Purges the URLs and prefixes of one zone, at the pace that the Free plan allows."""

    limits = PurgeLimits(files_a_call=100, folders_a_call=100, seconds_a_file=1 / 700)
    own_apis = ("https://api.cloudflare.com",)
    rights = "id is the zone's, and that cdnToken has the permission Cache Purge for it"

    def paths_of_folder(self, folder: str) -> list[Path]:
        return [Path(self.site.host + path, True) for path in self.site.spellings(folder)]

    async def purge(self, paths: Sequence[Path], reference: str) -> None:
        body = {"prefixes" if paths[0].is_folder else "files": [path.text for path in paths]}
        version = "" if self._root.endswith("/client/v4") else "/client/v4"
        reply = await self._send(
            "POST",
            f"{version}/zones/{self.cdn.id}/purge_cache",
            {"authorization": f"Bearer {self._token}", "content-type": "application/json"},
            json.dumps(body).encode(),
        )
        match json_in(reply):
            case {"success": True} if reply.ok:
                return
            case {"errors": [{"code": code}, *_]}:
                raise self._refusal(reply, code)
        raise self._refusal(reply)

    def _paths(self, name: str) -> list[Path]:
        return [Path(self.site.url(path)) for path in self.site.spellings(name)]

    def _log_in(self, credentials: Credentials) -> None:
        self._token = credentials.for_header(TOKEN_KEY)
