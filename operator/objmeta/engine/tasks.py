"""Provides helpers for running, cancelling and waiting for asyncio's tasks."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

# A drain may take this many of the 30 seconds that a pod has after SIGTERM.
DRAIN_SECONDS = 20.0
_LONGEST_BUSY = 0.05


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """Opens a TaskGroup that raises its first error, and not an ExceptionGroup."""
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except ExceptionGroup as errors:
        # The first error stopped the other tasks, which mostly failed for the same cause.
        raise errors.exceptions[0] from None


async def uninterrupted(work: Awaitable[T], seconds: float | None = None) -> T:
    """Awaits `work`, and puts a cancellation off until the work is done.

    The work is cancelled after all if a second cancellation comes, or `seconds` after the first
    (DRAIN_SECONDS by default).
    """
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
    """Waits until the event is set or the seconds are up, and raises nothing on a timeout."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def with_breaks(work: Callable[[T], U], items: Iterable[T]) -> AsyncIterator[tuple[T, U]]:
    """Yields each item with the result of `work` on it, and pauses to let other tasks run.

    Slow work, such as a costly regex, gets half of the event loop's time.
    """
    busy = 0.0
    for item in items:
        started = time.monotonic()
        result = work(item)
        busy = busy + time.monotonic() - started
        if busy > _LONGEST_BUSY:
            await asyncio.sleep(busy)
            busy = 0.0
        yield item, result
