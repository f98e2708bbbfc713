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
_MOST_EXTENSIONS, _MOST_VALUES, _MOST_REMEDIES, _MOST_ODDITIES = 200, 50, 1000, 20
_NEIGHBOURS = 20_000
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
    def __init__(self, listed: Collection[str] | None = None, reads_content: bool = False) -> None:
        """`listed` are the keys of which a sample is read. Without, all are, about in order."""
        self._listed, self.reads_content = listed, reads_content
        self._recent: OrderedDict[str, None] = OrderedDict()
        self._undecided: deque[tuple[int, str, Fields]] = deque()
        self.precompressed = Precompressed()
        for key in listed or ():
            if (original := original_of(key)) and not self._has(original):
                self.precompressed.add_download(key)
        self.untyped = self.passed_over = 0  # the latter: links and folder markers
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
        self._recent[key] = None
        if len(self._recent) > _NEIGHBOURS:
            self._recent.popitem(last=False)
        if original_of(key):  # Its original may be read a little later.
            self._undecided.append((self.objects.total(), key, fields))
        else:
            self._look_at(key, fields)
        while self._undecided and self.objects.total() - self._undecided[0][0] > _NEIGHBOURS // 2:
            self._look_at(*self._undecided.popleft()[1:])

    def finish(self) -> None:
        while self._undecided:
            self._look_at(*self._undecided.popleft()[1:])
        self._note(self._siblings.finish())
        if Kind.UNCACHED_ASSET not in self._findings:  # It is the other half of that advice.
            self._findings.pop(Kind.UNCHECKED_PAGE, None)
        if self.reads_content:  # It has no more to offer.
            self._findings.pop(Kind.UNTYPED, None)

    def _has(self, key: str) -> bool:
        return key in (self._recent if self._listed is None else self._listed)

    def _look_at(self, key: str, fields: Fields) -> None:
        original, spared = original_of(key), set()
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
        self._note(self._siblings.add(key, fields, spared))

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
