"""Records what running rules do with the stored values that they copy."""

from collections.abc import Collection, Iterable, Mapping

from objmeta.policy.fields import Fields
from objmeta.policy.moves import NO_TRACE, Copy, Trace
from objmeta.policy.rulebook.stored_values import Lookup


class Tracer:
    """Builds the `Trace` of one run. `sources` are the fields that any of its rules may copy."""

    def __init__(self, stored: Fields, sources: Collection[str]) -> None:
        self._stored = stored
        self._sources = sources
        self._copies: set[Copy] = set()
        self._read: set[str] = set()
        self._removed: set[str] = set()
        self._replaced_on_purpose: set[str] = set()

    def note_rule(
        self, copies: Iterable[Copy], tested: Mapping[str, str | None], left: Lookup
    ) -> None:
        """Called after each rule that applies.

        `tested` has the values that the rule's `where` saw, and `left` gives those that it leaves.
        """
        for copy in copies:
            self._copies.add(copy)
            # `$(filename)` has a value even without its source, and then needs nothing of it.
            needed = {name for name, seen in copy.sources if seen is not None or not copy.value}
            self._read.update(needed - self._replaced_on_purpose)
        for name in self._sources:
            if name not in self._stored:
                continue
            value = left(name)
            if value is None:
                self._removed.add(name)
            # A rule such as "where the value is n/a, remove it" has dealt with that very value.
            if tested.get(name) == self._stored[name] != value:
                self._replaced_on_purpose.add(name)

    def trace(self) -> Trace:
        if not self._copies:
            return NO_TRACE
        return Trace(frozenset(self._copies), frozenset(self._read), frozenset(self._removed))
