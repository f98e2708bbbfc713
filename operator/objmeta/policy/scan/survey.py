"""Adds up what a scan reads, in bounded memory."""

from bisect import insort
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from objmeta.policy.fields import CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, Fields
from objmeta.policy.scan.faults import Kind, Remedy, findings_in
from objmeta.policy.scan.precompressed import Precompressed, original_of
from objmeta.policy.scan.siblings import Oddity, Siblings
from objmeta.policy.templates import extension

SHOWN_FIELDS = (CONTENT_TYPE, CACHE_CONTROL, CONTENT_ENCODING)
OTHERS = "..."  # stands for the extensions or values past the first so many
_MOST_EXTENSIONS = 200
_MOST_VALUES = 50
_MOST_REMEDIES = 1000
_MOST_ODDITIES = 20
# How many of the latest keys are remembered, to find the original of a compressed file.
_NEIGHBOURS = 20_000
_MOST_DISTINCT = 10_000
_EXAMPLES = 3


class Example(NamedTuple):
    key: str
    field: str
    before: str | None
    after: str | None


@dataclass
class Findings:
    """The findings of one kind: their count, a few examples, and the remedies that they need."""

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
    """The totals of a scan. Call `add` for each object that is read, and then `finish`."""

    def __init__(self, listed: Collection[str] | None = None, reads_content: bool = False) -> None:
        """If only a sample is read, `listed` has all the keys that it was drawn from.

        Without `listed`, every object must be added, roughly in key order.
        """
        self._listed = listed
        self.reads_content = reads_content
        self._recent: OrderedDict[str, None] = OrderedDict()
        # Compressed files that wait for their original, each with the object count at its arrival.
        self._undecided: deque[tuple[int, str, Fields]] = deque()
        self.precompressed = Precompressed()
        for key in listed or ():
            if (original := original_of(key)) and not self._has(original):
                self.precompressed.add_download(key)
        self.untyped = 0
        self.passed_over = 0  # links and folder markers, which are read but not judged
        self.objects: Counter[str] = Counter()  # by extension
        # How many objects have each value, by extension and field.
        self.usage: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        self.values: dict[str, set[str]] = defaultdict(set)  # the distinct values of each field
        self.oddities: list[Oddity] = []
        self._findings: dict[Kind, Findings] = defaultdict(Findings)
        self._siblings = Siblings()

    @property
    def findings(self) -> dict[Kind, Findings]:
        return {kind: self._findings[kind] for kind in Kind if kind in self._findings}

    def add(self, key: str, fields: Fields) -> None:
        ending = _count(self.objects, extension(key).lower(), _MOST_EXTENSIONS)
        for name in SHOWN_FIELDS:
            value = fields.get(name, "")
            _count(self.usage[ending, name], value, _MOST_VALUES)
            if len(self.values[name]) < _MOST_DISTINCT:
                self.values[name].add(value)
        self._recent[key] = None
        if len(self._recent) > _NEIGHBOURS:
            self._recent.popitem(last=False)
        if original_of(key):  # Its original may be read a little later.
            self._undecided.append((self.objects.total(), key, fields))
        else:
            self._examine(key, fields)
        while self._undecided and self.objects.total() - self._undecided[0][0] > _NEIGHBOURS // 2:
            self._examine(*self._undecided.popleft()[1:])

    def finish(self) -> None:
        while self._undecided:
            self._examine(*self._undecided.popleft()[1:])
        self._record_oddities(self._siblings.finish())
        # The advice on pages only goes with the advice to cache hashed assets for good.
        if Kind.UNCACHED_ASSET not in self._findings:
            self._findings.pop(Kind.UNCHECKED_PAGE, None)
        # UNTYPED only advises to read the content, which this scan has done.
        if self.reads_content:
            self._findings.pop(Kind.UNTYPED, None)

    def _has(self, key: str) -> bool:
        return key in (self._recent if self._listed is None else self._listed)

    def _examine(self, key: str, fields: Fields) -> None:
        original = original_of(key)
        spared = set()
        has_original = bool(original and self._has(original))
        if original and not has_original:
            self.precompressed.add_download(key)
        for kind, name, remedy, before, after in findings_in(key, fields, has_original):
            spared.add(name)
            found = self._findings[kind]
            found.add(Example(key, name, before, after))
            self.untyped += kind is Kind.UNTYPED
            if kind is Kind.CUSTOM_KEY and after and len(self.values[name]) < _MOST_DISTINCT:
                self.values[name].add(after)
            if kind is Kind.NO_ENCODING and has_original:
                self.precompressed.add(key)
            elif remedy and (remedy in found.remedies or len(found.remedies) < _MOST_REMEDIES):
                found.remedies[remedy] += 1
        self._record_oddities(self._siblings.add(key, fields, spared))

    def _record_oddities(self, oddities: Iterable[Oddity]) -> None:
        for oddity in oddities:
            for key, value in oddity.keys.items():
                example = Example(key, oddity.field, value, oddity.usual)
                self._findings[Kind.UNLIKE_SIBLINGS].add(example)
            if len(self.oddities) < _MOST_ODDITIES:
                self.oddities.append(oddity)


def _count(counter: Counter[str], name: str, most: int) -> str:
    """Counts the name, or OTHERS if the counter is full, and returns the one that was counted."""
    name = name if name in counter or len(counter) < most else OTHERS
    counter[name] += 1
    return name
