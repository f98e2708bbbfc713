"""Maps keys to the URLs at which readers find them.

Caches match a URL byte for byte, so each spelling of a URL is a cached copy of its own.
"""

import re
from urllib.parse import quote

import httpx

from objmeta.policy.fields import to_bytes
from objmeta.policy.spec.cdn import Cdn

_INDEX = "index.html"
_LEFT_BY_BROWSERS = "/!$&'()*+,:;=@[]"
_LEFT_BY_SCRIPTS = "/!'()*"  # what encodeURIComponent does not escape
_ESCAPE = re.compile("%[0-9A-F]{2}")


class Site:
    """The public address of one CDN, which turns a name (a key or a folder) into URL paths."""

    def __init__(self, cdn: Cdn) -> None:
        url = httpx.URL(cdn.url)
        self.origin = url.copy_with(path="/")
        self.host = url.netloc.decode()
        self._root = url.raw_path.decode().removesuffix("/") + "/"
        self._folder = cdn.folder

    def url(self, path: str) -> str:
        return f"{self.origin.scheme}://{self.host}{path}"

    def path(self, name: str, safe: str = _LEFT_BY_BROWSERS) -> str:
        """Returns the path of a key or a folder, by default escaped as a browser sends it."""
        return self._root + quote(to_bytes(self._relative(name)), safe)

    def link(self, name: str) -> str:
        """Returns the path that works on any store. It escapes +, which S3 reads as a space."""
        return self.path(name, _LEFT_BY_BROWSERS.replace("+", ""))

    def raw_path(self, name: str) -> str:
        """Returns the path with its printable non-ASCII characters left unescaped."""
        return self._root + "".join(
            each if each.isprintable() and not each.isascii() else quote(to_bytes(each), "/")
            for each in self._relative(name)
        )

    def spellings(self, name: str) -> list[str]:
        """Returns the usual ways to escape the name's path. A plain name has only one."""
        strict = self.path(name, "/")
        usual = (self.link(name), self.path(name), self.path(name, _LEFT_BY_SCRIPTS), strict)
        return list(dict.fromkeys(usual))

    def rare_spellings(self, name: str) -> list[str]:
        """Returns the path as older libraries and curl spell it.

        The former escape a tilde, and curl writes its escapes in lower case.
        """
        lowered = _ESCAPE.sub(lambda escape: escape[0].lower(), self.path(name))
        return [self.path(name, "/").replace("~", "%7E"), lowered]

    def _relative(self, name: str) -> str:
        return name.removeprefix(self._folder)


def names_of(key: str) -> list[str]:
    """Returns the names under which a key is served: an index is served as its folder too."""
    return [key, key.removesuffix(_INDEX)] if key.rpartition("/")[2] == _INDEX else [key]


def has_url(key: str) -> bool:
    """Returns whether a URL can reach the key.

    Clients resolve `.` and `..` segments, and so would ask for another object.
    """
    return {".", ".."}.isdisjoint(key.split("/"))
