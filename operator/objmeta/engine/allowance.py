"""How many more objects a pass may change."""

import asyncio
import math
from collections.abc import Iterator
from contextlib import contextmanager

from objmeta.engine.writer import RefusedError
from objmeta.stores.errors import UnsafeChangeError


class Allowance:
    """Only objects that may have been changed use it up: refusals would block the rest for good."""

    def __init__(self, limit: int | None = None, used: int = 0) -> None:
        self._limit = math.inf if limit is None else limit
        self.used = used
        self._in_doubt = 0
        self._resolved = asyncio.Event()

    @property
    def is_used_up(self) -> bool:
        return self.used >= self._limit

    async def await_refund(self) -> bool:
        """If it is used up by edits still under way, whether one of them gave its part back."""
        has_waited = False
        while self.is_used_up and self._in_doubt:
            has_waited = True
            await self._resolved.wait()
        return has_waited and not self.is_used_up

    @contextmanager
    def spending(self) -> Iterator[None]:
        self.used += 1
        self._in_doubt += 1
        try:
            yield
        except (UnsafeChangeError, RefusedError):
            self.used -= 1
            raise
        finally:
            self._in_doubt -= 1
            self._resolved.set()
            self._resolved.clear()
