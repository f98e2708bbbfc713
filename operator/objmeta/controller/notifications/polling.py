"""Takes an SQS queue's messages into an inbox, and deletes each once all its keys are done with."""

import asyncio
import time
from collections.abc import Callable

from objmeta.back_off import BackOff
from objmeta.controller.credentials import secrets
from objmeta.controller.notifications.bodies import UnreadableError
from objmeta.controller.notifications.inbox import Inbox
from objmeta.engine.connection import CredentialSource
from objmeta.engine.tasks import task_group
from objmeta.stores.errors import StoreError
from objmeta.stores.http.transport import Transport
from objmeta.stores.s3.queue import BATCH, Message, Queue

# At most this many messages are in hand. More would only outstay their visibility timeout here.
_MOST_WAITING = 200
_BACK_OFF = BackOff(first=1, longest=30)
_SHORTEST_EMPTY_POLL = 1.0


class Poller:
    """Polls one policy's SQS queue for as long as `may_work` says that keys are wanted."""

    def __init__(
        self,
        url: str,
        inbox: Inbox,
        credentials: CredentialSource,
        transport: Transport,
        may_work: Callable[[], bool],
    ) -> None:
        self._url = url
        self._inbox = inbox
        self._credentials = credentials
        self._transport = transport
        self._may_work = may_work
        self._opened: tuple[float, Queue] | None = None  # the client's expiry, and the client
        self._waiting = 0  # how many messages have keys that are not yet dealt with
        self._done: asyncio.Queue[str] = asyncio.Queue()  # the receipts of messages to delete

    async def run(self) -> None:
        async with task_group() as tasks:
            tasks.create_task(self._delete_done())
            failures = 0
            while True:
                if self._waiting + self._done.qsize() >= _MOST_WAITING or not self._may_work():
                    await asyncio.sleep(0.1 if self._may_work() else 1)
                    continue
                try:
                    await self._receive()
                    failures = 0
                    self._inbox.set_error("receive", None)
                except StoreError as error:
                    self._inbox.set_error("receive", f"cannot read the queue: {error.message}")
                    self._opened = None
                    failures += 1
                    await asyncio.sleep(_BACK_OFF.pause(failures))

    async def _receive(self) -> None:
        started = time.monotonic()
        messages = await (await self._queue()).receive()
        for message in messages:
            parsing = time.monotonic()
            await self._take(message)
            # As at the webhook, one policy's parsing gets a fifth of the time at most.
            await asyncio.sleep(4 * (time.monotonic() - parsing))
        if not messages:  # A server that does not wait must not make us spin.
            await asyncio.sleep(started + _SHORTEST_EMPTY_POLL - time.monotonic())

    async def _take(self, message: Message) -> None:
        """Enqueues a message's keys, and has it deleted if none fails or is to be retried."""
        try:
            keys = await self._inbox.keys_in(message.body.encode(errors="replace"), "sqs")
        except UnreadableError:
            return  # The message is left to the queue's own redrive policy.
        if not keys:
            self._done.put_nowait(message.receipt)
            return
        left = len(keys)
        are_all_done = True
        receipt = message.receipt

        def on_key(is_done: bool) -> None:
            nonlocal left, are_all_done
            left = left - 1
            are_all_done = are_all_done and is_done
            if not left:
                self._waiting -= 1
                if are_all_done:
                    self._done.put_nowait(receipt)

        self._waiting += 1
        self._inbox.enqueue(keys, on_key)

    async def _delete_done(self) -> None:
        """Deletes the messages whose keys are done with, in batches."""
        while True:
            receipts = [await self._done.get()]
            while len(receipts) < BATCH and not self._done.empty():
                receipts.append(self._done.get_nowait())
            try:
                await (await self._queue()).delete(receipts)
                self._inbox.set_error("delete", None)
            except StoreError as error:  # The messages come again, and cost a read each.
                self._inbox.set_error("delete", f"cannot delete messages: {error.message}")

    async def _queue(self) -> Queue:
        """Returns the queue's client, and makes a new one when its credentials are due."""
        if not self._opened or time.time() >= self._opened[0]:
            credentials = (await self._credentials()).due_by(time.time() + secrets.POLL_EVERY / 2)
            region = self._inbox.policy.spec.bucket.region
            queue = Queue(self._url, region, credentials, self._transport)
            self._opened = credentials.renew_at, queue
        return self._opened[1]
