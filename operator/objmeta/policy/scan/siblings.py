"""The few objects that differ from all the others of their folder and extension."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from objmeta.policy.fields import CACHE_CONTROL, EXPIRES, STANDARD_HEADERS, Fields
from objmeta.policy.scan.faults import Scope, is_guarded
from objmeta.policy.templates import extension

_FIELDS = [name for name in STANDARD_HEADERS if name != EXPIRES]
_TELLING = (Scope.PAGES, Scope.UNHASHED_PAGES, Scope.HASHED_ASSETS)
_FEW, _OTHERS_FOR_EACH = 5, 9
_OPEN_GROUPS = 10_000  # Keys come nearly in order, so the oldest is complete.


class Oddity(NamedTuple):
    field: str
    keys: dict[str, str | None]  # with their values
    usual: str | None


class _Values:
    def __init__(self) -> None:
        self.counts: Counter[str | None] = Counter()
        self.keys: dict[str | None, list[str]] = {}

    def add(self, key: str, value: str | None) -> None:
        if len(self.counts) <= _FEW + 1:  # With more, no value is the usual one.
            self.counts[value] += 1
            if self.counts[value] <= _FEW:
                self.keys.setdefault(value, []).append(key)


class Siblings:
    def __init__(self) -> None:
        self._groups: OrderedDict[object, dict[str, _Values]] = OrderedDict()

    def add(self, key: str, fields: Fields, spared: set[str]) -> Iterator[Oddity]:
        """`spared` are the fields that have a finding already."""
        name = key.rpartition("/")[0], extension(key), *(scope.holds(key) for scope in _TELLING)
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
        if 0 < odd <= _FEW and count >= _OTHERS_FOR_EACH * odd:
            keys = {key: value for value in seen.keys if value != usual for key in seen.keys[value]}
            yield Oddity(field, dict(sorted(keys.items())), usual)
