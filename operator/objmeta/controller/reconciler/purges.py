"""The part of a policy's state that is owed to its CDNs, and what the status says of it."""

import time
from collections import Counter
from collections.abc import Callable
from functools import reduce
from operator import or_
from os.path import commonprefix
from typing import NamedTuple

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.edge import EdgeCheck
from objmeta.cdn.fields import sent_fields
from objmeta.cdn.purger import PurgeProgress
from objmeta.cdn.queue import PurgeQueue
from objmeta.controller.conditions import Served
from objmeta.engine.allowance import Reserve
from objmeta.policy import units
from objmeta.policy.models import Spec
from objmeta.policy.status import KeySet
from objmeta.policy.text import count_of
from objmeta.stores.protocol import Edit

STORED_BYTES = 2048
_EXACT_NOTES, _FOLDER_NOTES = 16, 48
_LINGER = 10.0  # for which a note stays, so that a stream of writes costs no save each


class WriteIntended(NamedTuple):
    key: str


class WriteBegun(NamedTuple):
    key: str


class WriteEnded(NamedTuple):
    key: str
    fields: frozenset[str]  # that readers are sent, and that may have changed
    is_of_pass: bool


class Purged(NamedTuple):
    cdn: int
    receipt: PurgeProgress


class EdgeChecked(NamedTuple):
    cdn: int
    verdict: EdgeCheck


class EdgeProbed(NamedTuple):
    cdn: int
    is_fresh: bool


PurgeEvent = WriteIntended | WriteBegun | WriteEnded | Purged | EdgeChecked | EdgeProbed


class Purges:
    """The note covers every key that is owed or being written. It is saved before the write."""

    def __init__(self, stored: KeySet | None = None) -> None:
        self.queues: list[PurgeQueue] = []
        self._unassigned: Backlog | None = Backlog.restored(stored)  # while no spec is valid
        self._note, self._saved = Backlog.restored(stored), Backlog()
        self._writing: Counter[str] = Counter()
        self._noted: list[str] = []  # since the note was last cut back
        self._quiet_at = self._interval = 0.0
        self.lingers = False

    def follow(self, spec: Spec | None) -> None:
        """A new or edited CDN takes over all that any was owed."""
        former, owed = {queue.cdn: queue for queue in self.queues}, self.owed()
        self.queues, self._unassigned = [], None if spec else owed
        for cdn in (spec and spec.cdn) or ():
            if not (queue := former.pop(cdn, None)):
                (queue := PurgeQueue(cdn)).owe(owed)
            queue.take_back()
            queue.end_pass()
            self.queues.append(queue)
        self._interval = units.seconds(spec.interval) if spec else 0

    def owed(self) -> Backlog:
        return reduce(or_, (queue.owed for queue in self.queues), self._unassigned or Backlog())

    def concerns(self, key: str) -> bool:
        return any(key.startswith(queue.cdn.folder) for queue in self.queues)

    def handle(self, event: PurgeEvent) -> None:
        match event:
            case WriteIntended(key):
                self._add_to_note(key)
            case WriteBegun(key):
                self._writing[key] += 1
            case WriteEnded(key, fields, is_of_pass):
                self._writing -= Counter([key])
                self._linger()
                for queue in self.queues if fields else ():
                    queue.add(key, fields, is_of_pass=is_of_pass)
            case Purged(cdn, receipt):
                self.queues[cdn].purged_as(receipt, self._interval)
            case EdgeChecked(cdn, verdict):
                self.queues[cdn].checked_as(verdict)
            case EdgeProbed(cdn, is_fresh):
                self.queues[cdn].probed_as(is_fresh=is_fresh)

    def end_pass(self) -> None:
        for queue in self.queues:
            queue.end_pass()

    def start_over(self) -> None:
        for queue in self.queues:
            queue.start_over()

    def owe(self, backlog: Backlog) -> None:
        self._note |= backlog
        for queue in self.queues:
            queue.owe(backlog)
        if self._unassigned is not None:
            self._unassigned |= backlog

    def is_saved(self, key: str) -> bool:
        return self._saved.covers(key)

    def _add_to_note(self, key: str) -> None:
        """Ever more widely, so that a million writes cost a few dozen saves."""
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
        self.lingers, self._quiet_at = True, time.monotonic() + _LINGER

    def saved(self, stored: KeySet | None) -> None:
        self._saved = Backlog.restored(stored)

    def end_lingering(self) -> None:
        self._quiet_at = 0

    def to_store(self) -> KeySet | None:
        if not self._writing and time.monotonic() >= self._quiet_at:
            self._note, self._saved, self._noted, self.lingers = self.owed(), Backlog(), [], False
        if not self._note:
            return None
        stored = self._note.to_store(STORED_BYTES)
        self._note = Backlog.restored(stored)  # From here on it only grows.
        return stored

    @property
    def stale_urls(self) -> int:
        return sum(
            len(queue.differences) + (max(1, len(queue.unsent)) if queue.error else 0)
            for queue in self.queues
        )

    def served(self, *, has_job: bool) -> Served | None:
        """None if nothing is known that the status does not say already."""
        for queue in self.queues:
            if error := queue.error:
                return Served("False", "PurgeFailed", f"{queue.cdn.url}: {error.reason}: {error}")
        for queue in self.queues:
            if stale := queue.differences:
                more = f" (and {count_of(len(stale) - 1, 'more URL')})" if stale[1:] else ""
                return Served("False", "Stale", f"{stale[0]}{more}")
        if has_job or self._writing or any(queue.is_busy for queue in self.queues):
            return Served("Unknown", "Purging", "changed objects wait to be purged and checked")
        verdicts = [(queue, queue.verdict) for queue in self.queues if queue.verdict]
        for _, verdict in verdicts:
            if verdict.unreadable:
                return Served("Unknown", "EdgeUnreadable", min(verdict.unreadable.values()))
        parts = [
            f"{queue.cdn.url} shows the new values at {count_of(verdict.checked, 'sampled URL')}"
            for queue, verdict in verdicts
            if verdict.checked
        ]
        return Served("True", "Fresh", "; ".join(parts)) if parts else None


class Watcher:
    """What a pass or a worker is lent, to have its writes noted and then purged."""

    def __init__(
        self, purges: Purges, send: Callable[[PurgeEvent], None], save: Reserve, *, is_of_pass: bool
    ) -> None:
        self._purges, self._send, self._save, self._is_of_pass = purges, send, save, is_of_pass

    async def before(self, edit: Edit) -> bool:
        if not self._concerns(edit):
            return False
        if self._purges.is_saved(key := edit.state.entry.key):
            self._send(WriteBegun(key))
            return False
        self._send(WriteIntended(key))
        await self._save()
        return True

    def after(self, edit: Edit, *, may_have_changed: bool) -> None:
        if self._concerns(edit):
            fields = sent_fields(edit.changes if may_have_changed else ())
            self._send(WriteEnded(edit.state.entry.key, fields, self._is_of_pass))

    def _concerns(self, edit: Edit) -> bool:
        return bool(sent_fields(edit.changes)) and self._purges.concerns(edit.state.entry.key)
