"""Chooses objects from all over a bucket, with a bounded number of requests."""

from collections import defaultdict
from contextlib import aclosing
from typing import NamedTuple

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.memory.cache import key_hash
from objmeta.policy.rulebook import Rulebook

SAMPLE_SIZE = 10_000
# After each so many pages the listing leaps further: past the folder that it is in, then past that
# folder's ancestor on the second level, then on the first. After as many more, it ends.
PAGES_A_STAGE = 50
_DEPTHS = (None, 1000, 2, 1)


class ListingSample(NamedTuple):
    keys: list[str]
    listed: int
    is_all_listed: bool
    listed_keys: frozenset[str] = frozenset()


async def sample(connection: Connection, rulebook: Rulebook) -> ListingSample:
    folders: dict[str, set[str]] = defaultdict(set)
    prefix, count, is_all_listed = rulebook.spec.prefix, 0, True
    after: str | None = ""
    while after is not None:
        start, after = after, None
        async with aclosing(listing.pages(connection, [prefix], start)) as pages:
            async for page in pages:
                for key in (entry.key for entry in page if rulebook.selects(entry.key)):
                    folders[key.rpartition("/")[0]].add(key)
                stage, count = count // PAGES_A_STAGE, count + 1
                if count == PAGES_A_STAGE * len(_DEPTHS):
                    is_all_listed = False
                    break
                if page and (after := _past_folder(page[-1].key, prefix, _DEPTHS[stage])):
                    is_all_listed = False
                    break
    # Each folder's first, then each one's second, and so on, in an order that looks random.
    ranked = sorted(
        (rank, key_hash(key), key)
        for keys in folders.values()
        for rank, key in enumerate(sorted(keys, key=key_hash))
    )
    keys = [key for *_, key in ranked]
    return ListingSample(sorted(keys[:SAMPLE_SIZE]), len(keys), is_all_listed, frozenset(keys))


def _past_folder(key: str, prefix: str, depth: int | None) -> str | None:
    folders = key.removeprefix(prefix).split("/")[:-1][: depth or 0]
    marker = f"{prefix}{'/'.join(folders)}/{listing.LAST_CHARACTER}"
    return marker if folders and marker > key and marker.isprintable() else None
