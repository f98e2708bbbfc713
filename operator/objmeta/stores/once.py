"""This module lets many workers share a fact about a bucket that only one of them fetches."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Once(Generic[T]):
    """A value that is fetched on first use, and then kept."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._result: list[T] = []

    async def get(self, fetch: Callable[[], Awaitable[T]]) -> T:
        """Returns the first successful result of `fetch`. A failure is not cached."""
        if not self._result:
            async with self._lock:
                if not self._result:
                    self._result.append(await fetch())
        return self._result[0]
