"""Wraps a store with bounded retries, and with credentials that may change during a pass."""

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

# The released signature of `Runtime` spells its default with the name `Budget`.
from objmeta.engine.pacing import RequestShare as Budget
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
_RENEWAL_RETRY_SECONDS = 2.0
# `call_through_outage` keeps trying for this many times `Runtime.first_pause`.
_PAUSES_OF_AN_OUTAGE = 300


@dataclass(eq=False)
class LongCopy:
    """The progress of one copy that is under way, for display."""

    key: str
    size: int
    # The bytes copied so far. It is None if the copy is one request, which shows no progress.
    copied: int | None = None


@dataclass
class Runtime:
    """Holds what all the passes of one process share."""

    transport: Transport
    budget: RequestShare = field(default_factory=lambda: Budget(DEFAULT_BUDGET))
    claims: Claims = field(default_factory=Claims)
    # The seconds to wait before the first retry. Each later pause is twice as long.
    first_pause: float = 0.1
    long_copies: set[LongCopy] = field(default_factory=set)  # The copies that are under way.

    def pause_after(self, error: TransientError, failures: int) -> float:
        """Returns the seconds to wait before a retry, which are more if the store throttles."""
        seconds = BackOff(self.first_pause, has_jitter=True).pause(failures)
        if isinstance(error, ThrottledError):
            return max(2 * seconds, min(error.retry_after or 0, LONGEST_RETRY_AFTER))
        return seconds


class Connection:
    """Calls one bucket's store, retries transient errors, and renews the credentials."""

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
        # The error with which a renewal of the credentials was refused. Once it is set, edits that
        # are under way finish with the old credentials, and no new edit should start.
        self.refusal: BucketError | None = None

    def to_bucket(self, name: str) -> "Connection":
        """Returns a connection to another bucket at the same endpoint, with the same pacer."""
        bucket = self._bucket.model_copy(update={"name": name})
        return Connection(bucket, self._source, self._runtime, self.pacer)

    @contextmanager
    def showing(self, copy: LongCopy) -> Iterator[LongCopy]:
        """Lists the copy in `Runtime.long_copies` while the block runs."""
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
        """Where the credentials came from, or None until they have been fetched."""
        return self._credentials.source if self._credentials else None

    async def store(self) -> ObjectStore:
        """Returns the store. The first call fetches the credentials and opens it."""
        return self._store or await self._reopen(stale=None)

    async def call(self, operation: Callable[[ObjectStore], Awaitable[T]]) -> T:
        """Runs an operation, with retries after transient errors. It must be safe to repeat."""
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
        """Works like `call`, but keeps trying until a deadline, by default half a minute."""
        deadline = time.monotonic() + _PAUSES_OF_AN_OUTAGE * self._runtime.first_pause
        while True:
            try:
                return await self.call(operation)
            except TransientError:
                if time.monotonic() >= deadline:
                    raise

    async def attempt(self, operation: Callable[[ObjectStore], Awaitable[T]]) -> T:
        """Runs an operation once.

        If the store rejects the credentials and newer ones exist, this raises TransientError, so
        that the caller tries again with those.
        """
        if time.time() >= self._renew_at:
            await self._renew()
        store = self._store or await self.store()
        asked_at = time.monotonic()
        used = self._credentials
        try:
            return await operation(store)
        except StoreError as error:
            if error.store_says and used:
                error.store_says = used.redacted(error.store_says)
            # The pacer sees only HTTP statuses, but a reply with status 200 can report throttling
            # too.
            if isinstance(error, ThrottledError):
                self.pacer.throttled(asked_at)
            if isinstance(error, CredentialsError) and (
                await self._reopen(stale=store) is not store or self._credentials != used
            ):
                raise error.recast(TransientError) from None
            raise

    async def pause(self, error: TransientError, failures: int) -> None:
        await asyncio.sleep(self._runtime.pause_after(error, failures))

    async def _renew(self) -> None:
        """Fetches new credentials. If that fails, the old ones are used until they expire.

        Renewal goes by the clock, because Ceph and MinIO answer expired credentials just as they
        answer any other request that they refuse.
        """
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
                self._renew_at = min(
                    time.time() + _RENEWAL_RETRY_SECONDS, self._credentials.expires_at
                )
            else:
                self._store.renew(self._credentials)
                self._renew_at = self._credentials.renew_at

    async def _reopen(self, stale: ObjectStore | None) -> ObjectStore:
        """Returns the store, which is a new one if the credentials have changed since `stale`."""
        async with self._opening:
            if self._store is stale:
                credentials = await self._source()
                if credentials != self._credentials:
                    transport = self._runtime.transport
                    self._store = open_store(self._bucket, credentials, transport, self.pacer)
                    self._credentials = credentials
                    self._renew_at = credentials.renew_at
            assert self._store
            return self._store
