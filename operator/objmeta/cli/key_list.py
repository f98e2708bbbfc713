"""`--keys-from`: reads the keys, and tells of those that led to no object."""

import codecs
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from objmeta.cli.failure import CommandError
from objmeta.engine.listing.named_keys import flaw_of
from objmeta.engine.outcomes import Result
from objmeta.policy.fields import to_text
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.text import count_of, printable

_MAX_BYTES = 64 * 2**20


def read_keys(path: str) -> list[str]:
    """All of them before the first request, so that a bad line leaves nothing half done."""
    name = "<stdin>" if path == "-" else path
    try:
        with sys.stdin.buffer if path == "-" else Path(path).open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise CommandError(f"{name}: {error.strerror}; check the path of --keys-from") from None
    if len(content) > _MAX_BYTES:
        raise CommandError(f"{name}: is over the limit of {_MAX_BYTES >> 20} MiB; split it")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as from PowerShell
    try:
        text = content.decode("utf-16") if is_utf16 else to_text(content)
    except UnicodeDecodeError:
        raise CommandError(f"{name}: is cut off or damaged; save it as UTF-8") from None
    # Not splitlines: a key may hold any other separator. Its spaces are its own too.
    lines = text.removeprefix("\ufeff").replace("\r\n", "\n").split("\n")
    for number, key in enumerate(lines, 1):
        if key and (flaw := flaw_of(key)):
            raise CommandError(f"{name}:{number}: the key {flaw}; write one key a line, in UTF-8")
    return [key for key in lines if key]


class Unseen:
    def __init__(self, rulebook: Rulebook) -> None:
        self._rulebook = rulebook
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, key: str, result: Result | None) -> None:
        if result is None:
            is_selected = self._rulebook.matching(key, None)
            cause = "not in the bucket, or of a size that no rule matches"
            cause = cause if is_selected else "not selected"
            self._counts[cause] += 1
            self._examples.setdefault(cause, key)

    def notes(self) -> Iterator[str]:
        for cause, count in self._counts.items():
            example = printable(self._examples[cause], 80)
            yield f"{cause}: {count_of(count, 'key')} of --keys-from, such as {example}"
