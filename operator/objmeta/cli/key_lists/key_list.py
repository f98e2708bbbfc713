"""Feeds the keys of --keys-from to a pass, and reports those that led to no object."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice

from objmeta.cli.failure import CommandError, tell
from objmeta.cli.key_lists.formats import PATHS, likely_format, literal_items
from objmeta.cli.key_lists.index import Index
from objmeta.cli.key_lists.items import item_of
from objmeta.cli.key_lists.lookup import as_current, has_any
from objmeta.cli.key_lists.text import ListError, ListFile
from objmeta.engine.connection import Connection
from objmeta.engine.listing.named_keys import NamedKeys
from objmeta.engine.outcomes import Result
from objmeta.policy.fields import Fields
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.templates import ROW
from objmeta.policy.text import count_of, printable
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import Entry, ObjectState

_BATCH_SIZE = 100
Connect = Callable[[Policy], Connection]


def columns_of(policies: Sequence[Policy]) -> frozenset[str]:
    """Returns the table columns that the policies' rules read."""
    return frozenset().union(*(Rulebook(policy.spec).columns for policy in policies))


class KeyList:
    """The objects that --keys-from names, which take the place of the bucket's listing.

    The file is read whole before the first write, so that a bad line leaves nothing half done.
    """

    def __init__(
        self, file: ListFile, index: Index, policies: Sequence[Policy], connect: Connect
    ) -> None:
        self._name = file.name
        self._index = index
        self._connect = connect
        self._policies = policies
        self._has_found_any = False

    @classmethod
    async def read(
        cls, path: str, policies: Sequence[Policy], connect: Connect, *, has_rows: bool = True
    ) -> "KeyList":
        """Reads the list at `path`, and checks it against the policies.

        A key can look like a URL or a row of a table. So the lines are taken as literal keys if
        guessing the format would change nothing, or if one of them exists in a bucket as it is
        written. Only otherwise is the format guessed.

        With `has_rows`, the list must have every column that the policies' rules read.
        """
        columns = columns_of(policies if has_rows else ())
        with closing(ListFile(path)) as file:
            literal = None
            is_plain = False
            # After a ListError, either the file is no list of plain keys, or reading it in its
            # guessed format below raises the same error.
            with suppress(ListError):
                literal = Index(file, literal_items(file))
                is_plain = _is_plain(file)
            if literal and (is_plain or await _exists_in_any(policies, connect, literal)):
                index = literal
                found_columns = frozenset[str]()
                if not is_plain:
                    tell("note", f"{file.name}: read as plain keys, since one exists as written")
            else:
                kind, items, found_columns = likely_format(file, columns)
                index = Index(file, items)
                tell("note", f"{file.name}: read as {kind}: {count_of(index.count, 'key')}")
        if missing := sorted(columns - found_columns):
            names = (
                ", ".join(name.removeprefix(ROW) for name in sorted(found_columns))
                or "no header with `key`"
            )
            raise file.error(0, f"lacks the column of $({missing[0]}); it has {names}")
        for bucket, line in index.buckets.items():
            if all(bucket != policy.spec.bucket.name for policy in policies):
                raise file.error(line, f"is for the bucket {bucket}, which no policy names")
        if index.has_versions and not all(p.spec.provider.addresses_versions for p in policies):
            raise file.error(0, "names versions, which Swift cannot edit; list plain keys")
        return cls(file, index, policies, connect)

    def keys_for(self, policy: Policy, unseen: "Unseen") -> NamedKeys:
        """Returns the keys for one policy's pass, which reports each key's result to `unseen`."""

        def on_done(key: str, result: Result | None) -> None:
            self._has_found_any |= result is not None
            unseen.add(key, result)

        return NamedKeys(self._batches(policy), on_done)

    def keys_in(self, bucket: str) -> Iterator[str]:
        return (entry.key for entry in self._index.entries(bucket))

    def row_of(self, policy: Policy, state: ObjectState) -> Fields:
        """Returns the table cells that the list gives for this object, by column."""
        return self._index.row_of(policy.spec.bucket.name, state.entry.key, state.version)

    async def warning(self) -> str | None:
        """Returns a warning if none of the keys is in any bucket. Call it after the passes."""
        if self._has_found_any or not self._index.count:
            return None
        if await _exists_in_any(self._policies, self._connect, self._index):
            return None
        return (
            f"{self._name}: none of its keys is in the bucket; they must be whole, with any prefix"
        )

    async def _batches(self, policy: Policy) -> AsyncIterator[Sequence[Entry]]:
        entries = self._index.entries(policy.spec.bucket.name)
        provider = policy.spec.provider
        connection = self._connect(policy)
        while batch := list(islice(entries, _BATCH_SIZE)):
            if provider.edits_by_copy and any(entry.version_id for entry in batch):
                batch = await asyncio.gather(*(as_current(connection, entry) for entry in batch))
            yield batch


def _is_plain(file: ListFile) -> bool:
    """Tells whether the file gives the same keys when read literally as in its guessed format."""
    if likely_format(file, ()).name != PATHS:
        return False
    return all("\r" not in i.key and item_of(i.line, i.key) == i for i in literal_items(file))


async def _exists_in_any(policies: Sequence[Policy], connect: Connect, index: Index) -> bool:
    """Tells whether any key of the index exists in any of the policies' buckets."""
    for policy in {each.spec.bucket_digest: each for each in policies}.values():
        try:
            if await has_any(connect(policy), policy.spec.bucket.name, index):
                return True
        except StoreError as error:
            raise CommandError(f"{policy.name}: {error.in_full}") from None
    return False


class Unseen:
    """Counts the listed keys for which a pass had no result, by cause, with an example of each."""

    def __init__(self, rulebook: Rulebook) -> None:
        self._rulebook = rulebook
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, key: str, result: Result | None) -> None:
        if result is None:
            if self._rulebook.matching(key, None):
                cause = "not in the bucket, or of a size that no rule matches"
            else:
                cause = "not selected"
            self._counts[cause] += 1
            self._examples.setdefault(cause, key)

    def notes(self) -> Iterator[str]:
        for cause, count in self._counts.items():
            example = printable(self._examples[cause], 80)
            yield f"{cause}: {count_of(count, 'key')} of --keys-from, such as {example}"
