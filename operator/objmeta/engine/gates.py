"""The one interface for whatever must happen before each write.

A gate saves what a crash in the middle of the write must not hide. If that took time, the read
that the edit is based on has aged, and the gate says so.
"""

from enum import Enum, auto

from objmeta.stores.protocol import Edit


class Next(Enum):
    """What to do with an edit that was about to be written."""

    GO_ON = auto()
    READ_AGAIN = auto()


class WriteEffect(Enum):
    """What is known of an object after an edit of it has ended."""

    REFUSED = auto()  # The store did not take the edit.
    UNCHANGED = auto()  # The store took it, and the fields are as they were.
    MAY_HAVE_CHANGED = auto()


class WriteGate:
    """The base of all gates. A gate overrides the methods that it needs."""

    async def before_write(self, edit: Edit) -> Next:
        """Called before each edit, which may yet be put off by another gate.

        A gate that answers GO_ON must not have waited, or the other gates' answers would be old.
        """
        return Next.GO_ON

    def write_begun(self, edit: Edit) -> None:
        """Called once every gate has said GO_ON. `write_ended` follows, whatever happens."""

    def write_ended(self, edit: Edit, effect: WriteEffect) -> None:
        """Called when the edit has been verified, or has failed."""
