"""This module caches results briefly, so that concurrent callers share one fetch."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """A cache whose entries expire `seconds` after their fetch began. Failures are not cached."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._answers: dict[str, tuple[float, asyncio.Future[T]]] = {}  # oldest first

    async def get(self, name: str, ask: Callable[[], Awaitable[T]], *, afresh: bool = False) -> T:
        """Returns the cached result for `name`, or calls `ask`. `afresh` bypasses the cache."""
        now = time.monotonic()
        answers = self._answers
        while answers and now - next(iter(answers.values()))[0] > self._seconds:
            del answers[next(iter(answers))]
        known = answers[name][1] if name in answers else None
        if afresh or not known or (known.done() and known.exception()):
            answers.pop(name, None)
            answers[name] = now, asyncio.ensure_future(ask())
        return await asyncio.shield(answers[name][1])
