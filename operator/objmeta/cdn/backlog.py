"""The objects whose cached copies are to be purged: keys, and prefixes where keys are too many."""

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

Samples = Mapping[str, frozenset[str]]  # keys, each with the changed fields as far as known
Fits = Callable[["Backlog"], bool]


class Backlog:
    """Whatever is done to it, it covers every key that it was given."""

    def __init__(
        self, keys: Iterable[str] = (), prefixes: Iterable[str] = (), samples: Samples | None = None
    ) -> None:
        self.prefixes: list[str] = []  # in order, and none starts with another
        for prefix in sorted(prefixes):
            if not self._has_prefix_of(prefix):
                self.prefixes.append(prefix)
        self.keys = {key for key in keys if not self._has_prefix_of(key)}
        self.samples = dict(samples or {})  # for the check at the edge

    @classmethod
    def restored(cls, stored: KeySet | None) -> "Backlog":
        stored = stored or KeySet()
        return cls(map(unquoted, stored.keys), map(unquoted, stored.prefixes))

    def __len__(self) -> int:
        return len(self.keys) + len(self.prefixes)

    def entries(self) -> list[str]:
        """For people."""
        return sorted(self.keys) + [f"{prefix}*" for prefix in self.prefixes]

    def covers(self, key: str) -> bool:
        return key in self.keys or self._has_prefix_of(key)

    def add(self, key: str, fields: frozenset[str] = frozenset()) -> None:
        if not self._has_prefix_of(key):
            self.keys.add(key)
        self.add_sample(key, fields)
        self._stay_small()

    def add_sample(self, key: str, fields: frozenset[str] = frozenset()) -> None:
        """It keeps those with the lowest hashes, which is fair however backlogs are merged."""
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
        both._stay_small()
        return both

    def under(self, folder: str) -> "Backlog":
        prefixes = (
            max(prefix, folder)
            for prefix in self.prefixes
            if prefix.startswith(folder) or folder.startswith(prefix)
        )
        samples = {key: fields for key, fields in self.samples.items() if key.startswith(folder)}
        return Backlog((key for key in self.keys if key.startswith(folder)), prefixes, samples)

    def shortened(self, fits: Fits) -> "Backlog":
        """Entries that start alike give way to what they share, until it fits or one is left."""
        if fits(self):
            return self
        longest = max(map(len, (*self.keys, *self.prefixes)), default=0)
        lengths = range(longest, 0, -1)
        choice = bisect_left(lengths, True, key=lambda n: fits(self._grouped(lambda e: e[:n])))
        return self._grouped(lambda entry: entry[: longest - choice])

    def in_folders(self, fits: Fits) -> "Backlog":
        """The same, for a CDN that knows only keys and folders."""
        folded = own = Backlog(self.keys, map(_folder_of, self.prefixes), self.samples)
        depth = max((entry.count("/") for entry in (*own.keys, *own.prefixes)), default=0)
        while depth >= 0 and not fits(folded):
            grouped = own._grouped(partial(_cut, depth=depth))
            folded = Backlog(grouped.keys, map(_folder_of, grouped.prefixes), self.samples)
            depth -= 1
        return folded

    def to_store(self, most_bytes: int) -> KeySet:
        def size(backlog: Backlog) -> int:
            return sum(len(quoted(entry)) + 3 for entry in (*backlog.keys, *backlog.prefixes))

        short = self.shortened(lambda each: len(each) < most_bytes and size(each) <= most_bytes)
        if size(short) > most_bytes:  # It is one long entry. A character takes up to 12 bytes.
            short = Backlog((), (e[: most_bytes // 13] for e in (*short.keys, *short.prefixes)))
        return KeySet(
            keys=sorted(map(quoted, short.keys)), prefixes=list(map(quoted, short.prefixes))
        )

    def _grouped(self, group_of: Callable[[str], str]) -> "Backlog":
        groups = defaultdict(list)
        for entry in (*self.keys, *self.prefixes):
            groups[group_of(entry)].append(entry)
        keys, prefixes = [], []
        for members in groups.values():
            if len(members) == 1 and members[0] in self.keys:
                keys += members
            else:
                prefixes.append(commonprefix(members))  # noqa: RUF071
        return Backlog(keys, prefixes, self.samples)

    def _stay_small(self) -> None:
        if len(self) > MOST_ENTRIES:
            short = self.shortened(lambda backlog: len(backlog) <= MOST_ENTRIES // 2)
            self.keys, self.prefixes = short.keys, short.prefixes

    def _has_prefix_of(self, text: str) -> bool:
        place = bisect_right(self.prefixes, text)
        return place > 0 and text.startswith(self.prefixes[place - 1])


def _folder_of(entry: str) -> str:
    return entry[: entry.rfind("/") + 1]


def _cut(entry: str, depth: int) -> str:
    """Its first folders, or all of it if it lies above that depth."""
    parts = entry.split("/", depth)
    return entry[: len(entry) - len(parts[-1])] if len(parts) > depth else entry
