"""One policy at a time on a key."""

import asyncio

LockName = tuple[str | None, str]  # a bucket's location, and a key


class KeyLock:
    __slots__ = ("_held", "_name", "_released")

    def __init__(self, held: dict[LockName, "KeyLock"], name: LockName) -> None:
        self._held = held
        self._name = name
        self._released: asyncio.Event | None = None  # made only if somebody waits, which is rare

    async def await_release(self) -> None:
        if self._held.get(self._name) is self:
            self._released = self._released or asyncio.Event()
            await self._released.wait()

    async def __aenter__(self) -> None:
        while (holder := self._held.setdefault(self._name, self)) is not self:
            await holder.await_release()

    async def __aexit__(self, *_: object) -> None:
        del self._held[self._name]
        if self._released:
            self._released.set()
