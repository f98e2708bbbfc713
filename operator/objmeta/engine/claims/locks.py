"""Lets one policy at a time work on a key, so that no write is based on a rival's outdated read."""

import asyncio

LockName = tuple[str | None, str]  # a bucket's location, and a key


class KeyLock:
    """One holder's lock on a key. `held` has only the locks that are taken."""

    __slots__ = ("_held", "_name", "_released")

    def __init__(self, held: dict[LockName, "KeyLock"], name: LockName) -> None:
        self._held = held
        self._name = name
        self._released: asyncio.Event | None = None  # It is made only if somebody waits.

    async def take(self) -> None:
        while (holder := self._held.setdefault(self._name, self)) is not self:
            await holder.await_release()

    def release(self) -> None:
        del self._held[self._name]
        if self._released:
            self._released.set()

    async def await_release(self) -> None:
        if self._held.get(self._name) is self:
            self._released = self._released or asyncio.Event()
            await self._released.wait()

    __aenter__ = take

    async def __aexit__(self, *_: object) -> None:
        self.release()
