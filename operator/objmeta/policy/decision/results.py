"""Defines the result of a decision: the calls to make, and what is withheld and why."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from objmeta.policy.fields import Change
from objmeta.policy.intent import Intent


class Objection(NamedTuple):
    """Why a field is not brought to what the rules want."""

    field: str
    reason: str
    # A whole sentence. With a rival, it is the words between the field and that policy's name.
    text: str
    rival: int | None = None  # the position of the higher policy that is in the way


@dataclass(slots=True)
class EditDecision:
    """What one policy writes to one object, and what it leaves unwritten."""

    settled: Intent  # what the policy would want if it were alone
    changes: list[Change]  # all that differs from that, whether it is written or withheld
    # The changes to write, in order. A call holds either tags or other fields, never both.
    calls: Sequence[Sequence[Change]] = ()
    # The first is the one to report. A field that only waits for another field has none.
    objections: Sequence[Objection] = ()

    @property
    def withheld(self) -> frozenset[str]:
        """The fields that are left alone, though they differ or a higher policy takes them."""
        written = {change.field for call in self.calls for change in call}
        contested = (each.field for each in self.objections if each.rival is not None)
        return frozenset([*(change.field for change in self.changes), *contested]) - written

    @property
    def left_to(self) -> dict[str, int]:
        """The withheld fields that a higher policy is to blame for, each with its position."""
        withheld = self.withheld
        return {
            each.field: each.rival
            for each in reversed(self.objections)
            if each.rival is not None and each.field in withheld
        }

    def reason_and_message(self, name_of: Callable[[int], str]) -> tuple[str, str] | None:
        """Why the object is skipped, if it is. `name_of` describes a higher policy to the user."""
        if not self.objections:
            return None
        first = self.objections[0]
        if first.rival is None:
            return first.reason, first.text
        alike = [each for each in self.objections if each.text == first.text]
        fields = ", ".join(sorted({each.field for each in alike}))
        rivals = dict.fromkeys(name_of(each.rival) for each in alike if each.rival is not None)
        return first.reason, f"{fields} {first.text} {' and '.join(rivals)}"
