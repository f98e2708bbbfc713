"""Lists what a policy may select, within its limits and its share of the memory."""

from contextlib import AbstractContextManager, aclosing, nullcontext
from dataclasses import dataclass

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.listing.ranges import Boundaries, Consume, Pages
from objmeta.engine.pacing import Pacer, RequestShare
from objmeta.policy.rulebook import Rulebook
from objmeta.stores.errors import BucketError


@dataclass
class Lister:
    """Lists the keys under a policy's prefixes, in parallel ranges where boundaries are known."""

    connection: Connection
    rulebook: Rulebook
    boundaries: Boundaries
    budget: RequestShare
    pacer: Pacer
    last_key: str | None = None  # where the listing ends; None for the end of the bucket

    async def in_order(self, after: str = "") -> Pages:
        """Yields the pages of the keys past `after`, in order."""
        with self._share():
            async with aclosing(self.boundaries.pages(self._range, self._lanes, after)) as pages:
                async for page in pages:
                    yield page

    async def in_any_order(self, until: str, consume: Consume) -> None:
        """Gives `consume` the pages of the keys up to `until`, as they arrive."""
        with self._share():
            await self.boundaries.sweep(self._range, self._lanes, until, consume)

    async def check_addressing(self, missing_key: str) -> None:
        """Raises BucketError if a key that answered 404 is still listed.

        An object that was merely deleted meanwhile is no longer listed.
        """
        page = await self.connection.call(lambda store: store.list(missing_key, "", None))
        if any(entry.key == missing_key for entry in page.entries):
            raise BucketError(
                "WrongAddressing",
                "the bucket can be listed, but every object answers 404; check bucket.addressing, "
                "and that the endpoint does not hold the bucket's name",
            )

    def _range(self, after: str, end: str | None) -> Pages:
        prefixes = self.rulebook.prefixes()
        folder_to_skip = self.rulebook.spec.own_journal_folder
        until = self.last_key if end is None else end
        return listing.pages(self.connection, prefixes, after, folder_to_skip, until)

    def _lanes(self) -> int:
        return min(self.budget.lanes, self.pacer.concurrency())

    def _share(self) -> AbstractContextManager[None]:
        """Counts this listing among those that share the lanes, if it has ranges."""
        return self.budget.listing_in_ranges() if self.boundaries.keys else nullcontext()
