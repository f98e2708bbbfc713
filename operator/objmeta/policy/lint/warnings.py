"""Collects all of a policy's warnings from the other modules of this package."""

from objmeta.policy.lint.lost_values import lost_value_slips
from objmeta.policy.lint.notes import notes_on_pass
from objmeta.policy.lint.patterns import pattern_slips
from objmeta.policy.lint.reach import cdn_slips, reach_slips
from objmeta.policy.lint.sites import site_slips
from objmeta.policy.lint.usage import MOST_COMBINATIONS, Usage, usage_slips
from objmeta.policy.lint.values import value_slips
from objmeta.policy.rulebook import Rulebook


class Warnings:
    """A policy's warnings. `of_spec` has those that the spec alone shows.

    The methods add what a pass has shown, except for places that `of_spec` already warns of.
    """

    def __init__(self, rulebook: Rulebook) -> None:
        self._rulebook = rulebook
        spec = rulebook.spec
        found = [*value_slips(spec), *pattern_slips(spec)]
        # Where a pattern is in another syntax, that warning says more than "it can never match".
        explained = {slip.place for slip in found}
        found += (slip for slip in reach_slips(rulebook) if slip.place not in explained)
        found += (*lost_value_slips(rulebook), *site_slips(rulebook), *cdn_slips(rulebook))
        self._places = {slip.place for slip in found}
        self.of_spec = [str(slip) for slip in found]

    def notes_on(self, usage: Usage) -> list[str]:
        """Returns the notes on a complete pass, all of which must have run in this process."""
        if len(usage.combinations) >= MOST_COMBINATIONS:  # Some combinations may have been dropped.
            return []
        notes = notes_on_pass(self._rulebook, usage.combinations)
        return [str(note) for note in notes if note.place not in self._places]

    def of_pass(self, usage: Usage, selected: int) -> list[str]:
        """Returns the warnings that only a complete pass can show."""
        # The counts fall short if the pass was begun by a release that did not count matches.
        if usage.matched.total() < selected:
            return []
        slips = usage_slips(self._rulebook, usage)
        return [str(slip) for slip in slips if slip.place not in self._places]
