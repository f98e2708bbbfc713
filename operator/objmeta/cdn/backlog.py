"""Tracks the objects whose cached copies are to be purged, by key or else by prefix."""

import heapq
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from os.path import commonprefix

from objmeta.engine.memory import key_hash
from objmeta.policy.fields import quoted, unquoted
from objmeta.policy.status import KeySet

MOST_ENTRIES = 10_000
MOST_SAMPLES = 20

# Keys to check at the edge, each with its changed fields as far as they are known.
Samples = Mapping[str, frozenset[str]]
Fits = Callable[["Backlog"], bool]


class Backlog:
    """A set of keys to purge, in which prefixes replace keys when the keys are too many.

    A merged or shortened backlog may cover more keys than it was given, but never fewer.
    """

    def __init__(
        self, keys: Iterable[str] = (), prefixes: Iterable[str] = (), samples: Samples | None = None
    ) -> None:
        # The prefixes are sorted, and none starts with another.
        self.prefixes: list[str] = []
        for prefix in sorted(prefixes):
            if not self._has_prefix_of(prefix):
                self.prefixes.append(prefix)
        self.keys = {key for key in keys if not self._has_prefix_of(key)}
        # The samples are the few keys that are checked at the edge after the purge.
        self.samples = dict(samples or {})

    @classmethod
    def restored(cls, stored: KeySet | None) -> "Backlog":
        """Returns the backlog that `to_store` saved in a status."""
        stored = stored or KeySet()
        return cls(map(unquoted, stored.keys), map(unquoted, stored.prefixes))

    def __len__(self) -> int:
        return len(self.keys) + len(self.prefixes)

    def entries(self) -> list[str]:
        """Returns the keys and prefixes for display, with a `*` after each prefix."""
        return sorted(self.keys) + [f"{prefix}*" for prefix in self.prefixes]

    def covers(self, key: str) -> bool:
        return key in self.keys or self._has_prefix_of(key)

    def add(self, key: str, fields: frozenset[str] = frozenset()) -> None:
        if not self._has_prefix_of(key):
            self.keys.add(key)
        self.add_sample(key, fields)
        self._limit_size()

    def add_sample(self, key: str, fields: frozenset[str] = frozenset()) -> None:
        """Offers a key for the check at the edge.

        The keys with the lowest hashes are kept, which is a fair choice however backlogs are
        merged.
        """
        self.samples[key] = self.samples.get(key, fields) | fields
        if len(self.samples) > 2 * MOST_SAMPLES:
            self.samples = self.chosen_samples()

    def chosen_samples(self) -> dict[str, frozenset[str]]:
        chosen = heapq.nsmallest(MOST_SAMPLES, self.samples, key=key_hash)
        return {key: self.samples[key] for key in sorted(chosen)}

    def __or__(self, other: "Backlog") -> "Backlog":
        both = Backlog(self.keys | other.keys, self.prefixes + other.prefixes, self.samples)
        for key, fields in other.samples.items():
            both.add_sample(key, fields)
        both._limit_size()
        return both

    def under(self, folder: str) -> "Backlog":
        """Returns the part of the backlog that lies in the folder."""
        prefixes = (
            max(prefix, folder)
            for prefix in self.prefixes
            if prefix.startswith(folder) or folder.startswith(prefix)
        )
        samples = {key: fields for key, fields in self.samples.items() if key.startswith(folder)}
        return Backlog((key for key in self.keys if key.startswith(folder)), prefixes, samples)

    def shortened(self, fits: Fits) -> "Backlog":
        """Returns a backlog in which entries that start alike are replaced by their common prefix.

        Ever more entries are merged, until the backlog fits or only one entry is left.
        """
        if fits(self):
            return self
        longest = max(map(len, (*self.keys, *self.prefixes)), default=0)
        lengths = range(longest, 0, -1)
        choice = bisect_left(lengths, True, key=lambda n: fits(self._grouped(lambda e: e[:n])))
        return self._grouped(lambda entry: entry[: longest - choice])

    def in_folders(self, fits: Fits) -> "Backlog":
        """Like `shortened`, but each prefix is a whole folder, for a CDN that knows no other."""
        folded = own = Backlog(self.keys, map(_folder_of, self.prefixes), self.samples)
        depth = max((entry.count("/") for entry in (*own.keys, *own.prefixes)), default=0)
        while depth >= 0 and not fits(folded):
            grouped = own._grouped(partial(_cut, depth=depth))
            folded = Backlog(grouped.keys, map(_folder_of, grouped.prefixes), self.samples)
            depth -= 1
        return folded

    def to_store(self, most_bytes: int) -> KeySet:
        """Returns the backlog as a status stores it, shortened to at most `most_bytes`."""

        def size(backlog: Backlog) -> int:
            return sum(len(quoted(entry)) + 3 for entry in (*backlog.keys, *backlog.prefixes))

        short = self.shortened(lambda each: len(each) < most_bytes and size(each) <= most_bytes)
        # One long entry is left, so it is cut. A quoted character takes up to 12 bytes.
        if size(short) > most_bytes:
            short = Backlog((), (e[: most_bytes // 13] for e in (*short.keys, *short.prefixes)))
        return KeySet(
            keys=sorted(map(quoted, short.keys)), prefixes=list(map(quoted, short.prefixes))
        )

    def _grouped(self, group_of: Callable[[str], str]) -> "Backlog":
        """Replaces each group of entries by its common prefix. A lone key stays a key."""
        groups = defaultdict(list)
        for entry in (*self.keys, *self.prefixes):
            groups[group_of(entry)].append(entry)
        keys = []
        prefixes = []
        for members in groups.values():
            if len(members) == 1 and members[0] in self.keys:
                keys += members
            else:
                prefixes.append(commonprefix(members))  # noqa: RUF071
        return Backlog(keys, prefixes, self.samples)

    def _limit_size(self) -> None:
        if len(self) > MOST_ENTRIES:
            short = self.shortened(lambda backlog: len(backlog) <= MOST_ENTRIES // 2)
            self.keys = short.keys
            self.prefixes = short.prefixes

    def _has_prefix_of(self, text: str) -> bool:
        place = bisect_right(self.prefixes, text)
        return place > 0 and text.startswith(self.prefixes[place - 1])


def _folder_of(entry: str) -> str:
    return entry[: entry.rfind("/") + 1]


def _cut(entry: str, depth: int) -> str:
    """Returns the entry's first `depth` folders, or the whole entry if it has fewer."""
    parts = entry.split("/", depth)
    return entry[: len(entry) - len(parts[-1])] if len(parts) > depth else entry
