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

    def try_to_take(self) -> bool:
        return self._held.setdefault(self._name, self) is self

    def release(self) -> None:
        del self._held[self._name]
        if self._released:
            self._released.set()

    async def take(self) -> None:
        while not self.try_to_take():
            await self._held[self._name].await_release()

    __aenter__ = take

    async def __aexit__(self, *_: object) -> None:
        self.release()
