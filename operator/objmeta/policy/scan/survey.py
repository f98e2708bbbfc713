"""Adds up what a scan reads, in bounded memory."""

from bisect import insort
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from objmeta.policy.fields import CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, Fields
from objmeta.policy.scan.faults import Kind, Remedy, findings_in
from objmeta.policy.scan.siblings import Oddity, Siblings
from objmeta.policy.templates import extension

SHOWN_FIELDS = (CONTENT_TYPE, CACHE_CONTROL, CONTENT_ENCODING)
OTHERS = "..."  # stands for the extensions or values past the first so many
_MOST_EXTENSIONS, _MOST_VALUES, _MOST_REMEDIES, _MOST_ODDITIES = 200, 50, 1000, 20
_MOST_DISTINCT, _EXAMPLES = 10_000, 3


class Example(NamedTuple):
    key: str
    field: str
    before: str | None
    after: str | None


@dataclass
class Findings:
    """Those of one kind."""

    count: int = 0
    examples: list[Example] = field(default_factory=list)
    remedies: Counter[Remedy] = field(default_factory=Counter)

    def add(self, example: Example) -> None:
        self.count += 1
        insort(self.examples, example, key=lambda each: each.key)
        # Different changes tell more than one change three times.
        firsts = {each[1:]: each for each in reversed(self.examples)}.values()
        if len(self.examples) > _EXAMPLES:
            repeats = [each for each in self.examples if each not in firsts]
            self.examples.remove((repeats or self.examples)[-1])


class Survey:
    def __init__(self) -> None:
        self.objects: Counter[str] = Counter()  # by extension
        self.usage: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)  # and by field
        self.values: dict[str, set[str]] = defaultdict(set)  # by field
        self.oddities: list[Oddity] = []
        self._findings: dict[Kind, Findings] = defaultdict(Findings)
        self._siblings = Siblings()

    @property
    def findings(self) -> dict[Kind, Findings]:
        return {kind: self._findings[kind] for kind in Kind if kind in self._findings}

    def add(self, key: str, fields: Fields) -> None:
        ending = _count(self.objects, extension(key).lower(), _MOST_EXTENSIONS)
        for name in SHOWN_FIELDS:
            _count(self.usage[ending, name], value := fields.get(name, ""), _MOST_VALUES)
            if len(self.values[name]) < _MOST_DISTINCT:
                self.values[name].add(value)
        spared = set()
        for kind, remedy, before, after in findings_in(key, fields):
            spared.add(remedy.field)
            found = self._findings[kind]
            found.add(Example(key, remedy.field, before, after))
            if remedy in found.remedies or len(found.remedies) < _MOST_REMEDIES:
                found.remedies[remedy] += 1
        self._note(self._siblings.add(key, fields, spared))

    def finish(self) -> None:
        self._note(self._siblings.finish())

    def _note(self, oddities: Iterable[Oddity]) -> None:
        for oddity in oddities:
            for key, value in oddity.keys.items():
                example = Example(key, oddity.field, value, oddity.usual)
                self._findings[Kind.UNLIKE_SIBLINGS].add(example)
            if len(self.oddities) < _MOST_ODDITIES:
                self.oddities.append(oddity)


def _count(counter: Counter[str], name: str, most: int) -> str:
    name = name if name in counter or len(counter) < most else OTHERS
    counter[name] += 1
    return name
