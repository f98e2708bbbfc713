"""Keys that take the place of a listing: from a notification, a file or a retry."""

from collections.abc import AsyncIterator, Callable, Iterable
from itertools import islice
from typing import NamedTuple

from objmeta.engine.outcomes import Result
from objmeta.policy.rulebook import Rulebook
from objmeta.stores.protocol import Entry

MAX_KEY_BYTES = 1024
_BATCH = 100


class NamedKeys(NamedTuple):
    batches: AsyncIterator[list[str]]  # The pass lasts as long as they come.
    # The result is None for a key that is not selected, or not in the bucket.
    on_done: Callable[[str, Result | None], None]

    @classmethod
    def of(
        cls,
        keys: Iterable[str],
        on_done: Callable[[str, Result | None], None] = lambda key, result: None,
    ) -> "NamedKeys":
        async def batches() -> AsyncIterator[list[str]]:
            distinct = iter(dict.fromkeys(keys))
            while batch := list(islice(distinct, _BATCH)):
                yield batch

        return cls(batches(), on_done)

    async def pages(self, rulebook: Rulebook) -> AsyncIterator[list[Entry]]:
        """A key stands for the latest version, which a selector of one version does not select."""
        named = rulebook.spec.named_objects
        only_versions = {n.key for n in named} - {n.key for n in named if not n.version_id}
        async for batch in self.batches:
            page = []
            for key in batch:
                if key not in only_versions and rulebook.matching(key, None):
                    page.append(Entry(key))
                else:
                    self.on_done(key, None)
            if page:
                yield page


def flaw_of(key: str) -> str | None:
    """Why no store can have this key."""
    try:
        size = len(key.encode())
    except UnicodeEncodeError:
        return "is not UTF-8"
    if size > MAX_KEY_BYTES:
        return f"is longer than {MAX_KEY_BYTES:,} bytes"
    return "is empty" if not key else "holds a NUL character" if "\0" in key else None
