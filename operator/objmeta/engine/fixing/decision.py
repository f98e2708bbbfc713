"""What is to be written to one object, from the decision until the write."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

from objmeta.policy.decision import EditDecision, Question, changes_to_take_back, decide
from objmeta.policy.fields import Change
from objmeta.stores.protocol import NO_EXTRAS, Edit, Extras, ObjectState


@dataclass(slots=True)
class Decision:
    """What differs in an object, and which of those fields are left alone.

    It starts as what the policies decided, or as what an undo has to put back. The store, a saved
    plan or a running Job can then withhold more.
    """

    changes: list[Change]
    is_named: Callable[[str], bool]  # tells whether the policy names a field, changed or not
    extras: Extras = NO_EXTRAS  # The decision is right only if the object was read with these.
    withheld: frozenset[str] = frozenset()
    objection: tuple[str, str] | None = None  # the reason and message, if the object is skipped
    consulted: frozenset[str] = frozenset()  # the fields that our rules look at
    sources: Collection[tuple[str, str]] = ()  # each target of a copy, with its source
    # An undo has neither of these, as no policy decides it.
    question: Question | None = None
    calls: Sequence[Sequence[Change]] = ()

    def follow(
        self, question: Question, answer: EditDecision, name_of: Callable[[int], str]
    ) -> None:
        """Takes over what the policies decided. `name_of` describes a higher policy."""
        self.question = question
        self.calls = answer.calls
        self.withheld = answer.withheld
        self.objection = answer.reason_and_message(name_of)
        self.consulted = question.ours.consulted
        self.sources = answer.settled.sources

    def withhold(self, fields: set[str], reason: str, message: str) -> None:
        """Leaves these fields alone, and with them every change that must wait for them."""
        self.objection = self.objection or (reason, message)
        self.withheld |= fields
        if self.question:
            answer = decide(*self.question, refused=self.withheld)
            self.calls = answer.calls
            self.withheld |= answer.withheld

    def edit_of(self, state: ObjectState) -> Edit | None:
        """The edit that makes the changes which are not withheld, if there are any."""
        changes = [change for change in self.changes if change.field not in self.withheld]
        if not changes:
            return None
        if not self.question:
            return Edit(state, changes, self.is_named, self.consulted)
        consulted = self.consulted.union(*(theirs.consulted for theirs in self.question.higher))
        to_take_back = partial(changes_to_take_back, *self.question)
        return Edit(
            state, changes, self.is_named, consulted, calls=self.calls, to_take_back=to_take_back
        )
