"""Keys that take the place of a listing: from a file, or from a sample."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

from objmeta.engine.outcomes import Result
from objmeta.engine.tasks import with_breaks
from objmeta.policy.intent import Intent
from objmeta.policy.rulebook import Rulebook
from objmeta.stores.protocol import Entry

MAX_KEY_BYTES = 1024
_BATCH = 100


class NamedKeys(NamedTuple):
    batches: AsyncIterator[Sequence[str | Entry]]  # The pass lasts as long as they come.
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
        async for batch in self.batches:
            page = []
            entries = (Entry(each) if isinstance(each, str) else each for each in batch)
            async for entry, is_selected in with_breaks(partial(selects, rulebook), entries):
                if is_selected:
                    page.append(entry)
                else:
                    self.on_done(entry.key, None)
            if page:
                yield page


def selects(rulebook: Rulebook, entry: Entry) -> bool:
    if not entry.version_id:
        return intent_of(rulebook, entry.key) is not None
    named = [(name.key, name.version_id) for name in rulebook.spec.named_objects]
    is_named = not named or (entry.key, entry.version_id) in named
    return is_named and rulebook.intent(entry.key, None) is not None


def intent_of(rulebook: Rulebook, key: str) -> Intent | None:
    """A key stands for the latest version, which a selector of one version does not select."""
    versions = [name.version_id for name in rulebook.spec.named_objects if name.key == key]
    return None if versions and all(versions) else rulebook.intent(key, None)


def flaw_of(key: str) -> str | None:
    """Why no store can have this key."""
    try:
        size = len(key.encode())
    except UnicodeEncodeError:
        return "is not UTF-8"
    if size > MAX_KEY_BYTES:
        return f"is longer than {MAX_KEY_BYTES:,} bytes"
    return "is empty" if not key else "holds a NUL character" if "\0" in key else None
