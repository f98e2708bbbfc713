"""Helpers for asyncio's tasks."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

DRAIN_SECONDS = 20.0  # of the 30 that a pod has after SIGTERM
_LONGEST_BUSY = 0.05


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """Raises what went wrong, and not a group of it."""
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except ExceptionGroup as errors:
        # The first stopped the others, which mostly failed for the same cause.
        raise errors.exceptions[0] from None


async def uninterrupted(work: Awaitable[T], seconds: float | None = None) -> T:
    """Puts a cancellation off until the work is done, a second comes, or the seconds are up."""
    inner = asyncio.ensure_future(work)
    try:
        return await asyncio.shield(inner)
    except asyncio.CancelledError:
        outer = asyncio.current_task()
        assert outer
        deadline = asyncio.get_running_loop().call_later(seconds or DRAIN_SECONDS, inner.cancel)
        try:
            return await inner
        finally:
            deadline.cancel()
            outer.uncancel()
            outer.cancel()


async def wait_for(event: asyncio.Event, seconds: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def with_breaks(work: Callable[[T], U], items: Iterable[T]) -> AsyncIterator[tuple[T, U]]:
    """Each item with its result. Slow work, such as a costly regex, gets half the loop's time."""
    busy = 0.0
    for item in items:
        started = time.monotonic()
        result = work(item)
        if (busy := busy + time.monotonic() - started) > _LONGEST_BUSY:
            await asyncio.sleep(busy)
            busy = 0.0
        yield item, result
