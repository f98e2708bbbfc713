"""The part of a policy's state that is owed to its CDNs, and what the status says of it.

A purge must outlast a crash, so each key is saved in the status before it is written. The saved
*note* may cover more keys than are owed, and a restart purges all that it covers.
"""

import time
from collections import Counter
from collections.abc import Callable
from functools import reduce
from operator import or_
from os.path import commonprefix

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.fields import sent_fields
from objmeta.cdn.queue import PurgeQueue
from objmeta.controller.conditions import Served
from objmeta.engine.gates import Next, WriteEffect, WriteGate
from objmeta.engine.run_state import RunState
from objmeta.policy import units
from objmeta.policy.models import Spec
from objmeta.policy.status import KeySet
from objmeta.policy.text import count_of
from objmeta.stores.protocol import Edit

STORED_BYTES = 2048
# The note names this many keys exactly, then their folders, and then ever shorter prefixes.
_EXACT_NOTES = 16
_FOLDER_NOTES = 48
# The note stays for this many seconds after a write, so a stream of writes costs few saves.
_LINGER = 10.0


class Purges:
    """A queue for each of a policy's CDNs, and the note that covers them all."""

    def __init__(self, stored: KeySet | None, on_change: Callable[[], None]) -> None:
        self.queues: list[PurgeQueue] = []
        self.on_change = on_change
        self.lingers = False
        # While no spec is valid, there is no queue, and this has what is owed.
        self._unassigned: Backlog | None = Backlog.restored(stored)
        self._note = Backlog.restored(stored)
        self._saved = Backlog()  # the note, as the API server is known to have it
        self._noted: list[str] = []  # the keys that were added since the note was last cut back
        self._writing: Counter[str] = Counter()
        self._quiet_at = 0.0

    def follow(self, spec: Spec | None) -> None:
        """Called for each generation. A new or edited CDN takes over all that any was owed."""
        former = {queue.cdn: queue for queue in self.queues}
        owed = self.owed()
        self.queues = []
        self._unassigned = None if spec else owed
        if not (spec and spec.cdn):
            return
        for cdn in spec.cdn:
            queue = former.pop(cdn, None)
            if not queue:
                queue = PurgeQueue(cdn)
                queue.owe(owed)
            queue.interval = units.seconds(spec.interval)
            queue.take_back()
            queue.end_pass()
            self.queues.append(queue)

    def owed(self) -> Backlog:
        """The keys that are still to be purged at any of the CDNs."""
        return reduce(or_, (queue.owed for queue in self.queues), self._unassigned or Backlog())

    def concerns(self, key: str) -> bool:
        """Whether any of the CDNs serves the key."""
        return any(key.startswith(queue.cdn.folder) for queue in self.queues)

    def note_intent(self, key: str) -> None:
        """Adds a key to the note, which must then be saved before the key is written."""
        self._add_to_note(key)
        self.on_change()

    def begin_write(self, key: str) -> None:
        self._writing[key] += 1
        self.on_change()

    def end_write(self, key: str, fields: frozenset[str], *, is_of_pass: bool) -> None:
        """Queues the key's purge. `fields` are those sent to readers that may have changed."""
        self._writing -= Counter([key])
        self._linger()
        if fields:
            for queue in self.queues:
                queue.add(key, fields, is_of_pass=is_of_pass)
        self.on_change()

    def end_pass(self) -> None:
        for queue in self.queues:
            queue.end_pass()

    def start_over(self) -> None:
        for queue in self.queues:
            queue.start_over()

    def owe(self, backlog: Backlog) -> None:
        """Adds keys that were written elsewhere, as by a Job, to the note and to every queue."""
        self._note |= backlog
        for queue in self.queues:
            queue.owe(backlog)
        if self._unassigned is not None:
            self._unassigned |= backlog

    def is_saved(self, key: str) -> bool:
        """Whether the saved note covers the key, so that it may be written without another save."""
        return self._saved.covers(key)

    def _add_to_note(self, key: str) -> None:
        """The note covers ever more, so that a million writes cost a few dozen saves."""
        self._linger()
        if self._note.covers(key):
            return
        if len(self._noted) < _EXACT_NOTES:
            self._note.add(key)
        else:
            shared = commonprefix([self._noted[-1], key])  # noqa: RUF071
            folder = key[: key.rfind("/") + 1] if len(self._noted) < _FOLDER_NOTES else ""
            self._note |= Backlog((), [max(shared, folder)])
        self._noted.append(key)

    def _linger(self) -> None:
        self.lingers = True
        self._quiet_at = time.monotonic() + _LINGER

    def saved(self, stored: KeySet | None) -> None:
        """Called with the note that the API server has accepted."""
        self._saved = Backlog.restored(stored)

    def end_lingering(self) -> None:
        """Lets the next save cut the note back, without waiting for more writes."""
        self._quiet_at = 0

    def to_store(self) -> KeySet | None:
        """The note for the next save. Once writes have ended, it is cut back to what is owed."""
        if not self._writing and time.monotonic() >= self._quiet_at:
            self._note = self.owed()
            self._saved = Backlog()
            self._noted = []
            self.lingers = False
        if not self._note:
            return None
        stored = self._note.to_store(STORED_BYTES)
        self._note = Backlog.restored(stored)  # What was saved stays covered.
        return stored

    @property
    def stale_urls(self) -> int:
        """How many URLs were found stale, or wait behind a purge that has failed."""
        return sum(
            len(queue.differences) + (max(1, len(queue.unsent)) if queue.error else 0)
            for queue in self.queues
        )

    def served(self, *, has_job: bool) -> Served | None:
        """The condition `Served`, or None if there is nothing to add to what the status says."""
        for queue in self.queues:
            if error := queue.error:
                return Served("False", "PurgeFailed", f"{queue.cdn.url}: {error.reason}: {error}")
        for queue in self.queues:
            if stale := queue.differences:
                more = f" (and {count_of(len(stale) - 1, 'more URL')})" if stale[1:] else ""
                return Served("False", "Stale", f"{stale[0]}{more}")
        if has_job or self._writing or any(queue.is_busy for queue in self.queues):
            return Served("Unknown", "Purging", "changed objects wait to be purged and checked")
        checks = [(queue, queue.last_check) for queue in self.queues if queue.last_check]
        for _, check in checks:
            if check.unreadable:
                return Served("Unknown", "EdgeUnreadable", min(check.unreadable.values()))
        parts = [
            f"{queue.cdn.url} shows the new values at {count_of(check.checked, 'sampled URL')}"
            for queue, check in checks
            if check.checked
        ]
        return Served("True", "Fresh", "; ".join(parts)) if parts else None


class PurgeGate(WriteGate):
    """Saves each key that readers will see changed before its write, and queues it afterwards."""

    def __init__(self, purges: Purges, run: RunState, *, is_of_pass: bool) -> None:
        self._purges = purges
        self._run = run
        self._is_of_pass = is_of_pass

    async def before_write(self, edit: Edit) -> Next:
        key = edit.state.entry.key
        if not self._concerns(edit) or self._purges.is_saved(key):
            return Next.GO_ON
        self._purges.note_intent(key)
        await self._run.persist()
        return Next.READ_AGAIN

    def write_begun(self, edit: Edit) -> None:
        if self._concerns(edit):
            self._purges.begin_write(edit.state.entry.key)

    def write_ended(self, edit: Edit, effect: WriteEffect) -> None:
        if self._concerns(edit):
            fields = sent_fields(edit.changes if effect is WriteEffect.MAY_HAVE_CHANGED else ())
            self._purges.end_write(edit.state.entry.key, fields, is_of_pass=self._is_of_pass)

    def _concerns(self, edit: Edit) -> bool:
        return bool(sent_fields(edit.changes)) and self._purges.concerns(edit.state.entry.key)
