"""A store with what it lacks: bounded retries, and credentials that may change under way."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from objmeta.back_off import BackOff
from objmeta.engine.claims import Claims
from objmeta.engine.pacing import Pacer, RequestShare
from objmeta.engine.pacing import RequestShare as Budget  # as the released default has it
from objmeta.policy.models import Bucket
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import (
    BucketError,
    CredentialsError,
    StoreError,
    ThrottledError,
    TransientError,
)
from objmeta.stores.http.transport import Transport
from objmeta.stores.protocol import ObjectStore
from objmeta.stores.registry import open_store

T = TypeVar("T")
CredentialSource = Callable[[], Awaitable[Credentials]]

MAX_ATTEMPTS = 6
DEFAULT_BUDGET = 1024
LONGEST_RETRY_AFTER = 60.0
_BETWEEN_RENEWALS = 2.0  # that fail
_PAUSES_OF_AN_OUTAGE = 300  # times `Runtime.first_pause`


@dataclass(eq=False)
class LongCopy:
    key: str
    size: int
    copied: int | None = None  # None: it is one request


@dataclass
class Runtime:
    """What the passes of one process share."""

    transport: Transport
    budget: RequestShare = field(default_factory=lambda: Budget(DEFAULT_BUDGET))
    claims: Claims = field(default_factory=Claims)
    first_pause: float = 0.1  # before the first retry; each later one is twice as long
    long_copies: set[LongCopy] = field(default_factory=set)  # under way

    def pause_after(self, error: TransientError, failures: int) -> float:
        seconds = BackOff(self.first_pause, has_jitter=True).pause(failures)
        if isinstance(error, ThrottledError):
            return max(2 * seconds, min(error.retry_after or 0, LONGEST_RETRY_AFTER))
        return seconds


class Connection:
    def __init__(
        self, bucket: Bucket, source: CredentialSource, runtime: Runtime, pacer: Pacer
    ) -> None:
        self._bucket = bucket
        self._source = source
        self._runtime = runtime
        self.pacer = pacer
        self._opening = asyncio.Lock()
        self._credentials: Credentials | None = None
        self._store: ObjectStore | None = None
        self._renew_at = math.inf
        # Why the keys were not renewed. Edits under way end on the old ones, and none should start.
        self.refusal: BucketError | None = None

    def to_bucket(self, name: str) -> "Connection":
        """Another bucket behind the same endpoint, at the same pace."""
        bucket = self._bucket.model_copy(update={"name": name})
        return Connection(bucket, self._source, self._runtime, self.pacer)

    @contextmanager
    def showing(self, copy: LongCopy) -> Iterator[LongCopy]:
        self._runtime.long_copies.add(copy)
        try:
            yield copy
        finally:
            self._runtime.long_copies.remove(copy)

    @property
    def page_size(self) -> int:
        return self._runtime.budget.page_size

    @property
    def source(self) -> str | None:
        """Where the credentials came from, once there are any."""
        return self._credentials.source if self._credentials else None

    async def store(self) -> ObjectStore:
        return self._store or await self._reopen(stale=None)

    async def call(self, operation: Callable[[ObjectStore], Awaitable[T]]) -> T:
        """For operations that are safe to repeat."""
        failures = 0
        while True:
            try:
                return await self.attempt(operation)
            except TransientError as error:
                failures += 1
                if failures == MAX_ATTEMPTS:
                    raise
                await self.pause(error, failures)

    async def call_through_outage(self, operation: Callable[[ObjectStore], Awaitable[T]]) -> T:
        """As `call`, but it goes on trying for half a minute."""
        deadline = time.monotonic() + _PAUSES_OF_AN_OUTAGE * self._runtime.first_pause
        while True:
            try:
                return await self.call(operation)
            except TransientError:
                if time.monotonic() >= deadline:
                    raise

    async def attempt(self, operation: Callable[[ObjectStore], Awaitable[T]]) -> T:
        if time.time() >= self._renew_at:
            await self._renew()
        store, asked_at = self._store or await self.store(), time.monotonic()
        used = self._credentials
        try:
            return await operation(store)
        except StoreError as error:
            if error.store_says and used:
                error.store_says = used.redacted(error.store_says)
            if isinstance(error, ThrottledError):  # The pacer sees statuses, but a 200 can say so.
                self.pacer.throttled(asked_at)
            if isinstance(error, CredentialsError) and (
                await self._reopen(stale=store) is not store or self._credentials != used
            ):
                raise error.recast(TransientError) from None
            raise

    async def pause(self, error: TransientError, failures: int) -> None:
        await asyncio.sleep(self._runtime.pause_after(error, failures))

    async def _renew(self) -> None:
        """By the clock, since Ceph and MinIO answer expired keys as they do any refusal."""
        assert self._credentials
        assert self._store
        if self._opening.locked() and time.time() < self._credentials.expires_at:
            return
        async with self._opening:
            if time.time() < self._renew_at:
                return
            try:
                self._credentials = await self._source()
            except StoreError as error:
                if time.time() >= self._credentials.expires_at:
                    raise
                if isinstance(error, BucketError):
                    self.refusal = error
                self._renew_at = min(time.time() + _BETWEEN_RENEWALS, self._credentials.expires_at)
            else:
                self._store.renew(self._credentials)
                self._renew_at = self._credentials.renew_at

    async def _reopen(self, stale: ObjectStore | None) -> ObjectStore:
        """A new store if the credentials have changed since `stale` was opened."""
        async with self._opening:
            if self._store is stale:
                credentials = await self._source()
                if credentials != self._credentials:
                    transport = self._runtime.transport
                    self._store = open_store(self._bucket, credentials, transport, self.pacer)
                    self._credentials, self._renew_at = credentials, credentials.renew_at
            assert self._store
            return self._store
