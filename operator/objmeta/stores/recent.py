"""Answers that many want at about the same time, and one of them fetches."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """An answer holds for so many seconds from the question. A failure is not remembered."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._answers: dict[str, tuple[float, asyncio.Future[T]]] = {}  # oldest first

    async def get(self, name: str, ask: Callable[[], Awaitable[T]], *, afresh: bool = False) -> T:
        now, answers = time.monotonic(), self._answers
        while answers and now - next(iter(answers.values()))[0] > self._seconds:
            del answers[next(iter(answers))]
        known = answers[name][1] if name in answers else None
        if afresh or not known or (known.done() and known.exception()):
            answers.pop(name, None)
            answers[name] = now, asyncio.ensure_future(ask())
        return await asyncio.shield(answers[name][1])
