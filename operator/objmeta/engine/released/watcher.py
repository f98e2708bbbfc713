"""The released forms of a `WriteGate`."""

from collections.abc import Awaitable, Callable
from typing import Protocol

from objmeta.engine.gates import Next, WriteEffect, WriteGate
from objmeta.stores.protocol import Edit


class Watcher(Protocol):
    """Hears of each write to an object, whatever becomes of it."""

    async def before(self, edit: Edit) -> bool:
        """Returns True if it had to wait, which puts the edit off. Otherwise `after` follows."""

    def after(self, edit: Edit, *, may_have_changed: bool) -> None:
        """Called when the edit has ended."""


class WatcherGate(WriteGate):
    """It must be the last gate, since a watcher takes its own answer for final."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher

    async def before_write(self, edit: Edit) -> Next:
        return Next.READ_AGAIN if await self._watcher.before(edit) else Next.GO_ON

    def write_ended(self, edit: Edit, effect: WriteEffect) -> None:
        self._watcher.after(edit, may_have_changed=effect is WriteEffect.MAY_HAVE_CHANGED)


class CallbackGate(WriteGate):
    """The callback is given the key, and returns True if it had to wait."""

    def __init__(self, callback: Callable[[str], Awaitable[bool] | None]) -> None:
        self._callback = callback

    async def before_write(self, edit: Edit) -> Next:
        waiting = self._callback(edit.state.entry.key)
        return Next.READ_AGAIN if waiting and await waiting else Next.GO_ON
