"""Helpers for asyncio's tasks."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from typing import TypeVar

T = TypeVar("T")


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """Raises what went wrong, and not a group of it."""
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except ExceptionGroup as errors:
        # The first stopped the others, which mostly failed for the same cause.
        raise errors.exceptions[0] from None


async def uninterrupted(work: Awaitable[T]) -> T:
    """Puts a cancellation off until the work is done. A second one is obeyed."""
    inner = asyncio.ensure_future(work)
    try:
        return await asyncio.shield(inner)
    except asyncio.CancelledError:
        outer = asyncio.current_task()
        assert outer
        try:
            return await inner
        finally:
            outer.uncancel()
            outer.cancel()
