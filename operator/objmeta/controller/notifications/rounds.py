"""Works an inbox off in rounds: short passes that take keys for as long as they come."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable

from objmeta.controller.notifications.mailbox import Mailbox
from objmeta.engine.named_keys import NamedKeys
from objmeta.engine.outcomes import DEFERRED, REVERTED, TOO_MANY_KINDS, Outcome, Result
from objmeta.engine.writer import NOT_CONVERGING, STOPPED

_BATCH = 16
_IDLE = 2.0
_LONGEST = 20.0  # The next round reads the Secret again.
_MOST_WRITES, _WINDOW = 100, 3600.0
_PUT_OFF = (DEFERRED, STOPPED, TOO_MANY_KINDS)


class Echoes:
    """A writer that answers each of our edits with its own would keep both of us busy for good."""

    def __init__(self) -> None:
        self._writes: Counter[int] = Counter()
        self._since = 0.0

    def note_write(self, key: str) -> None:
        self._writes[hash(key)] += 1

    def is_echo(self, key: str) -> bool:
        if (now := time.monotonic()) - self._since > _WINDOW:
            self._writes, self._since = Counter(), now
        return self._writes[hash(key)] >= _MOST_WRITES


class Round:
    def __init__(
        self,
        mailbox: Mailbox,
        echoes: Echoes,
        may_go_on: Callable[[], bool],
        on_deferred: Callable[[], None],
    ) -> None:
        self._on_deferred = on_deferred
        self._mailbox = mailbox
        self._inbox = mailbox.inbox
        self._echoes = echoes
        self._may_go_on = may_go_on
        self._taken: set[str] = set()
        self.keys = NamedKeys(self._batches(), self._on_done)
        self.is_closed = asyncio.Event()  # The next may begin, while a slow object holds this one.

    def end(self) -> None:
        self._inbox.give_back(self._taken)
        self.is_closed.set()

    async def _batches(self) -> AsyncIterator[list[str]]:
        started = last = time.monotonic()
        while (left := min(last + _IDLE, started + _LONGEST) - time.monotonic()) > 0:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await self._inbox.has_keys.wait()
            if not self._may_go_on():
                break
            if batch := [key for key in self._inbox.take(_BATCH) if not self._drops(key)]:
                self._taken.update(batch)
                yield batch
                last = time.monotonic()
            await asyncio.sleep(0)
        self.is_closed.set()

    def _drops(self, key: str) -> bool:
        if is_echo := self._echoes.is_echo(key):
            self._inbox.settle(key)
            message = f"{key}: another writer keeps undoing the change; it is left to the passes"
            self._mailbox.complain("object", message)
        return is_echo

    def _on_done(self, key: str, result: Result | None) -> None:
        self._taken.remove(key)
        if result is None:
            self._inbox.settle(key)
            return
        has_failed = result.outcome is Outcome.FAILED
        if result.reason == REVERTED:
            self._echoes.note_write(key)
        elif result.reason == DEFERRED:
            self._on_deferred()
        if result.was_written or has_failed:
            problem = f"{key}: {result.reason}: {result.message}" if has_failed else None
            self._mailbox.complain("object", problem)
        # Another try cannot help a write without effect.
        if (has_failed and result.reason != NOT_CONVERGING) or result.reason in _PUT_OFF:
            self._inbox.fail(key)
            self._mailbox.metrics.notified_object(result, None)
        else:
            self._mailbox.metrics.notified_object(result, self._inbox.settle(key))
