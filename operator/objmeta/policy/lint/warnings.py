"""The one source of a policy's warnings."""

from objmeta.policy.lint.lost_values import lost_value_slips
from objmeta.policy.lint.notes import notes_on_pass
from objmeta.policy.lint.patterns import pattern_slips
from objmeta.policy.lint.reach import cdn_slips, reach_slips
from objmeta.policy.lint.sites import site_slips
from objmeta.policy.lint.usage import MOST_COMBINATIONS, Usage, usage_slips
from objmeta.policy.lint.values import value_slips
from objmeta.policy.rulebook import Rulebook


class Warnings:
    def __init__(self, rulebook: Rulebook) -> None:
        self._rulebook = rulebook
        spec = rulebook.spec
        found = [*value_slips(spec), *pattern_slips(spec)]
        # A pattern in another syntax explains why it cannot match better than that does.
        explained = {slip.place for slip in found}
        found += (slip for slip in reach_slips(rulebook) if slip.place not in explained)
        found += (*lost_value_slips(rulebook), *site_slips(rulebook), *cdn_slips(rulebook))
        self._places = {slip.place for slip in found}
        self.of_spec = [str(slip) for slip in found]

    def notes_on(self, usage: Usage) -> list[str]:
        """For a complete pass in this process."""
        if len(usage.combinations) >= MOST_COMBINATIONS:  # Some have not been kept.
            return []
        notes = notes_on_pass(self._rulebook, usage.combinations)
        return [str(note) for note in notes if note.place not in self._places]

    def of_pass(self, usage: Usage, selected: int) -> list[str]:
        """Those that only a complete pass can tell."""
        if usage.matched.total() < selected:  # It was begun by a release that did not count.
            return []
        slips = usage_slips(self._rulebook, usage)
        return [str(slip) for slip in slips if slip.place not in self._places]
