"""Finds the few objects that differ from all the others of their folder and extension."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from objmeta.policy.fields import CACHE_CONTROL, EXPIRES, STANDARD_HEADERS, Fields
from objmeta.policy.scan.faults import Scope, is_guarded
from objmeta.policy.templates import extension

_FIELDS = [name for name in STANDARD_HEADERS if name != EXPIRES]
_GROUPING_SCOPES = (Scope.PAGES, Scope.UNHASHED_PAGES, Scope.HASHED_ASSETS)
_MOST_ODD_KEYS = 5
_USUAL_KEYS_PER_ODD_KEY = 9
# Past this many groups, the oldest is judged. Keys come nearly in order, so it is complete.
_OPEN_GROUPS = 10_000


class Oddity(NamedTuple):
    """A few objects whose value for a field differs from the usual one of their group."""

    field: str
    keys: dict[str, str | None]  # the odd keys, each with its value
    usual: str | None


class _Values:
    """The values that one field has in one group, with the first few keys for each."""

    def __init__(self) -> None:
        self.counts: Counter[str | None] = Counter()
        self.keys: dict[str | None, list[str]] = {}

    def add(self, key: str, value: str | None) -> None:
        # With more distinct values than this, no value can be the usual one.
        if len(self.counts) <= _MOST_ODD_KEYS + 1:
            self.counts[value] += 1
            if self.counts[value] <= _MOST_ODD_KEYS:
                self.keys.setdefault(value, []).append(key)


class Siblings:
    """Groups objects by folder, extension and role (page or hashed asset), and compares them."""

    def __init__(self) -> None:
        self._groups: OrderedDict[object, dict[str, _Values]] = OrderedDict()

    def add(self, key: str, fields: Fields, spared: set[str]) -> Iterator[Oddity]:
        """Records an object, and yields the oddities of a group that this closes.

        `spared` are the fields that have a finding already, and so are not compared.
        """
        name = (
            key.rpartition("/")[0],
            extension(key),
            *(scope.holds(key) for scope in _GROUPING_SCOPES),
        )
        group = self._groups.get(name) or self._groups.setdefault(name, {})
        for field in _FIELDS:
            value = fields.get(field)
            if field not in spared and not (field == CACHE_CONTROL and is_guarded(value)):
                (group.get(field) or group.setdefault(field, _Values())).add(key, value)
        if len(self._groups) > _OPEN_GROUPS:
            yield from _oddities(self._groups.popitem(last=False)[1])

    def finish(self) -> Iterator[Oddity]:
        while self._groups:
            yield from _oddities(self._groups.popitem(last=False)[1])


def _oddities(group: dict[str, _Values]) -> Iterator[Oddity]:
    for field, seen in group.items():
        ((usual, count),) = seen.counts.most_common(1)
        odd = seen.counts.total() - count
        if 0 < odd <= _MOST_ODD_KEYS and count >= _USUAL_KEYS_PER_ODD_KEY * odd:
            keys = {key: value for value in seen.keys if value != usual for key in seen.keys[value]}
            yield Oddity(field, dict(sorted(keys.items())), usual)
