"""Purges through CloudFront's invalidation API."""

import re
from collections.abc import Sequence
from xml.sax.saxutils import escape

from objmeta.cdn.providers.protocol import CdnProvider, Path, PurgeLimits, task_id
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import StoreError, ThrottledError
from objmeta.stores.http.session import Reply
from objmeta.stores.s3.signing import auth_for

_VERSION = "2020-05-31"
# RFC 1738 does not call these characters unsafe. An escape of any of them would match nothing.
_NOT_UNSAFE = "/!$&'()*+,:;=@"
_THROTTLING = ("TooManyInvalidationsInProgress", "Throttling")


class CloudFront(CdnProvider):
    """Creates invalidations for one distribution, and polls them until they are complete."""

    limits = PurgeLimits(
        files_a_call=150, folders_a_call=1, seconds_a_file=1 / 150, seconds_a_folder=1
    )
    own_apis = ("https://cloudfront.amazonaws.com",)
    rights = "the keys have cloudfront:CreateInvalidation and cloudfront:GetInvalidation"

    def paths_of_folder(self, folder: str) -> list[Path]:
        return [_path(f"{text}*") for text in self._spellings(folder)]

    async def purge(self, paths: Sequence[Path], reference: str) -> str | None:
        items = "".join(f"<Path>{escape(path.text)}</Path>" for path in paths)
        body = (
            f'<InvalidationBatch xmlns="http://cloudfront.amazonaws.com/doc/{_VERSION}/">'
            f"<Paths><Quantity>{len(paths)}</Quantity><Items>{items}</Items></Paths>"
            f"<CallerReference>{reference}</CallerReference></InvalidationBatch>"
        )
        reply = await self._call("POST", "", body.encode())
        task = task_id(_text_of("Id", reply))
        return None if _is_completed(reply) else task

    async def is_done(self, task: str) -> bool:
        return _is_completed(await self._call("GET", f"/{task}"))

    def _paths(self, name: str) -> list[Path]:
        texts = self._spellings(name)
        # CloudFront caches a folder with and without its final slash as two copies.
        if name.endswith("/") and name != self.cdn.folder:
            texts += [text.removesuffix("/") for text in texts]
        return list(map(_path, texts))

    def _spellings(self, name: str) -> list[str]:
        """Returns the path with a bare + and with an escaped one, which an S3 origin needs."""
        safe = (_NOT_UNSAFE, _NOT_UNSAFE.replace("+", ""))
        return list(dict.fromkeys(self.site.path(name, each) for each in safe))

    def _log_in(self, credentials: Credentials) -> None:
        region = "cn-northwest-1" if self.origin.host.endswith(".com.cn") else "us-east-1"
        self._auth = auth_for(credentials, region, "cloudfront")

    async def _call(self, method: str, rest: str, body: bytes = b"") -> Reply:
        target = f"/{_VERSION}/distribution/{self.cdn.id}/invalidation{rest}"
        headers = {"content-type": "text/xml"} if body else {}
        reply = await self._send(method, target, headers, body, self._auth)
        if reply.ok:
            return reply
        error: StoreError = self._refusal(reply, _text_of("Code", reply))
        raise error.recast(ThrottledError) if error.reason in _THROTTLING else error


def _path(text: str) -> Path:
    """Returns the path to invalidate, with a wildcard for everything from the first tilde on.

    CloudFront cannot invalidate a tilde, whether it is escaped or not.
    """
    text = text.partition("~")[0] + "*" if "~" in text else text
    return Path(text, is_folder=text.endswith("*"))


def _is_completed(reply: Reply) -> bool:
    return (_text_of("Status", reply) or "").lower() == "completed"


def _text_of(element: str, reply: Reply) -> str | None:
    found = re.search(f"<{element}>([^<]*)<", reply.body.decode("ascii", "replace"))
    return found[1] if found else None
