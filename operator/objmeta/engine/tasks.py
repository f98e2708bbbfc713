"""A task group that raises what went wrong, and not a group of it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except ExceptionGroup as errors:
        # The first stopped the others, which mostly failed for the same cause.
        raise errors.exceptions[0] from None
