"""Supplies a pass with keys in place of a listing, from a file or from a sample."""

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
    """A stream of keys for a pass to work on, and a callback for each key's result."""

    # The pass lasts as long as batches keep coming.
    batches: AsyncIterator[Sequence[str | Entry]]
    # The result is None for a key that is not selected, or not in the bucket.
    on_done: Callable[[str, Result | None], None]

    @classmethod
    def of(
        cls,
        keys: Iterable[str],
        on_done: Callable[[str, Result | None], None] = lambda key, result: None,
    ) -> "NamedKeys":
        """Returns the stream of a fixed set of keys, without duplicates."""

        async def batches() -> AsyncIterator[list[str]]:
            distinct = iter(dict.fromkeys(keys))
            while batch := list(islice(distinct, _BATCH)):
                yield batch

        return cls(batches(), on_done)

    async def pages(self, rulebook: Rulebook) -> AsyncIterator[list[Entry]]:
        """Yields the selected entries of each batch, and reports the others to `on_done`."""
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
    """Returns whether the policy selects the entry, which may name a version."""
    if not entry.version_id:
        return intent_of(rulebook, entry.key) is not None
    named = [(name.key, name.version_id) for name in rulebook.spec.named_objects]
    is_named = not named or (entry.key, entry.version_id) in named
    return is_named and rulebook.intent(entry.key, None) is not None


def intent_of(rulebook: Rulebook, key: str) -> Intent | None:
    """Returns what the rules want of a key's latest version, or None if it is not selected.

    A selector that names only specific versions of the key does not select the latest.
    """
    versions = [name.version_id for name in rulebook.spec.named_objects if name.key == key]
    return None if versions and all(versions) else rulebook.intent(key, None)


def flaw_of(key: str) -> str | None:
    """Returns why no store can have this key, or None if one can."""
    try:
        size = len(key.encode())
    except UnicodeEncodeError:
        return "is not UTF-8"
    if size > MAX_KEY_BYTES:
        return f"is longer than {MAX_KEY_BYTES:,} bytes"
    if not key:
        return "is empty"
    return "holds a NUL character" if "\0" in key else None
