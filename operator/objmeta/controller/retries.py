"""Which failed objects to retry by key, and what a retry makes of the pass's counts."""

from collections.abc import Sequence
from urllib.parse import quote

from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.writer import NOT_CONVERGING
from objmeta.policy.fields import to_bytes
from objmeta.policy.models import Spec
from objmeta.policy.text import printable

_MOST_KEYS = 100
_MOST_CHARACTERS = 16_384


class Retries:
    def __init__(self) -> None:
        self._keys: list[str] = []
        self._seen = 0

    def add(self, result: Result) -> None:
        if result.outcome is Outcome.FAILED:
            self._seen += 1
            # Another try cannot help a write without effect.
            if result.reason != NOT_CONVERGING and len(self._keys) <= _MOST_KEYS:
                self._keys.append(quote(to_bytes(result.key)))

    def add_findings(self, tally: Tally) -> None:
        """Of a part that was done elsewhere. A key with a backslash may have been escaped."""
        for finding in tally.findings:
            if "\\" not in finding.key:
                self.add(finding)

    def keys(self, failed: int, spec: Spec) -> list[str] | None:
        """Percent-encoded. None if they are too many for a status, or not all known."""
        fits = len(self._keys) <= _MOST_KEYS and sum(map(len, self._keys)) <= _MOST_CHARACTERS
        has_versions = any(name.version_id for name in spec.named_objects)
        is_usable = self._seen == failed and fits and not (has_versions and self._keys)
        return sorted(self._keys) if is_usable else None


def after_retry(whole: Tally, keys: Sequence[str], retry: Tally) -> Tally:
    shown = {printable(key, 1024) for key in keys}
    result = Tally(whole.counts.copy(), [each for each in whole.findings if each.key not in shown])
    result.counts[Outcome.FAILED] -= len(keys)
    result.merge(retry)
    return result
