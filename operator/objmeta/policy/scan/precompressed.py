"""Tells precompressed files from downloads, and finds globs that match only the former."""

from collections import defaultdict
from collections.abc import Iterator

from objmeta.policy.auto import auto_encoding
from objmeta.policy.lint.reach import escaped

_MOST_KEYS = 300
_MOST_GROUPS = 100_000


def original_of(key: str) -> str | None:
    """Returns the key of the uncompressed file, if this key is named as a compressed web asset."""
    if not auto_encoding(key):
        return None
    return key[:-1] if key.lower().endswith(".svgz") else key.rpartition(".")[0]


class Precompressed:
    """Collects the precompressed files that lack their encoding, and the downloads to spare."""

    def __init__(self) -> None:
        # Files are grouped by their folder and their last two extensions, such as js.gz.
        self._to_mend: dict[tuple[str, str], list[str]] = defaultdict(list)
        self._counts: dict[tuple[str, str], int] = defaultdict(int)
        self._downloads: set[tuple[str, str]] = set()
        # Whether every download is recorded. If not, a wildcard could match an unknown one.
        self.is_all_known = True

    def add_download(self, key: str) -> None:
        self.is_all_known &= len(self._downloads) < _MOST_GROUPS
        if self.is_all_known:
            self._downloads.add(_group_of(key))

    def add(self, key: str) -> None:
        if (group := _group_of(key)) in self._counts or len(self._counts) < _MOST_GROUPS:
            self._counts[group] += 1
            if len(self._to_mend[group]) < _MOST_KEYS:
                self._to_mend[group].append(key)

    def globs(self) -> Iterator[tuple[str, int]]:
        """Yields a few globs that match no download, each with the count of objects it mends."""
        elsewhere = {ending for _, ending in self._downloads}
        anywhere: dict[str, int] = defaultdict(int)
        narrow = []
        for (folder, ending), count in sorted(self._counts.items()):
            if self.is_all_known and ending not in elsewhere:
                anywhere[ending] += count
            elif (
                self.is_all_known
                and (folder, ending) not in self._downloads
                and folder.isprintable()
            ):
                narrow.append((_from_root(f"{escaped(folder)}*.{ending}"), count))
            else:
                keys = filter(str.isprintable, self._to_mend[folder, ending])
                narrow += ((_from_root(escaped(key)), 1) for key in keys)
        yield from ((f"*.{ending}", count) for ending, count in anywhere.items())
        yield from narrow


def _group_of(key: str) -> tuple[str, str]:
    folder, slash, name = key.rpartition("/")
    extensions = 1 if name.lower().endswith(".svgz") else 2
    return folder + slash, ".".join(name.split(".")[-extensions:])


def _from_root(glob: str) -> str:
    """Anchors a glob at the bucket's root. Without a slash, it would match in every folder."""
    return glob if "/" in glob else f"{glob}{{,/}}"
