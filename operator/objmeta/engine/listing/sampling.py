"""Chooses objects from all over a bucket, with a bounded number of requests."""

from collections import defaultdict
from contextlib import aclosing
from typing import NamedTuple

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.memory.cache import key_hash
from objmeta.policy.rulebook import Rulebook

SAMPLE_SIZE = 10_000
# The listing has four stages of this many pages. The first reads page after page. In the others it
# skips ahead after each page: first past the folder that it is in, then past that folder's ancestor
# on the second level, then past the one on the first. After the last stage, it ends.
PAGES_A_STAGE = 50
_DEPTHS = (None, 1000, 2, 1)


class ListingSample(NamedTuple):
    """The chosen keys, and what the listing saw of the selected keys on its way."""

    keys: list[str]
    listed: int
    is_all_listed: bool
    listed_keys: frozenset[str] = frozenset()


async def sample(connection: Connection, rulebook: Rulebook) -> ListingSample:
    """Chooses up to SAMPLE_SIZE selected keys, spread evenly over the folders that it lists."""
    folders: dict[str, set[str]] = defaultdict(set)
    prefix = rulebook.spec.prefix
    count = 0
    is_all_listed = True
    after: str | None = ""
    while after is not None:
        start = after
        after = None
        async with aclosing(listing.pages(connection, [prefix], start)) as pages:
            async for page in pages:
                for key in (entry.key for entry in page if rulebook.selects(entry.key)):
                    folders[key.rpartition("/")[0]].add(key)
                stage = count // PAGES_A_STAGE
                count += 1
                if count == PAGES_A_STAGE * len(_DEPTHS):
                    is_all_listed = False
                    break
                if page and (after := _past_folder(page[-1].key, prefix, _DEPTHS[stage])):
                    is_all_listed = False
                    break
    # The ranking takes each folder's first key, then each one's second, and so on, in an order that
    # looks random.
    ranked = sorted(
        (rank, key_hash(key), key)
        for keys in folders.values()
        for rank, key in enumerate(sorted(keys, key=key_hash))
    )
    keys = [key for *_, key in ranked]
    return ListingSample(sorted(keys[:SAMPLE_SIZE]), len(keys), is_all_listed, frozenset(keys))


def _past_folder(key: str, prefix: str, depth: int | None) -> str | None:
    """Returns a marker that skips the rest of the key's folder, or None if there is none.

    The folder is taken at most `depth` levels below the prefix.
    """
    folders = key.removeprefix(prefix).split("/")[:-1][: depth or 0]
    marker = f"{prefix}{'/'.join(folders)}/{listing.LAST_CHARACTER}"
    return marker if folders and marker > key and marker.isprintable() else None
