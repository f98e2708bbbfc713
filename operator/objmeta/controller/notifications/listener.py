"""The leader's work on one policy's notifications, beside its passes."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from objmeta.controller.access import credentials_of
from objmeta.controller.conditions import StatusEditor
from objmeta.controller.kube import KubeError
from objmeta.controller.notifications.mailbox import Mailbox
from objmeta.controller.notifications.polling import Poller
from objmeta.controller.notifications.rounds import Echoes, Round
from objmeta.controller.resource import SupersededError, post_event
from objmeta.controller.runs import Runs
from objmeta.controller.services import Services
from objmeta.engine.claims import Claim
from objmeta.engine.outcomes import FIELD_LOST, Outcome, Tally
from objmeta.engine.tasks import task_group
from objmeta.policy import units
from objmeta.policy.status import Notified
from objmeta.policy.text import printable
from objmeta.stores.errors import BucketError, StoreError

_REPORT_EVERY = 5.0
_LONGEST_PAUSE = 60.0

log = logging.getLogger(__name__)


@dataclass
class Listener:
    mailbox: Mailbox
    claim: Claim
    runs: Runs
    editor: StatusEditor
    services: Services
    save: Callable[[], Awaitable[None]]
    wake: Callable[[], None]  # has the reconciler plan again
    loss: tuple[StoreError, Tally] | None = None  # until the reconciler has put it in the status
    _rounds: int = 0
    _failures: int = 0
    _yields_to_jobs: bool = False

    async def run(self) -> None:
        policy, inbox, echoes = self.claim.policy, self.mailbox.inbox, Echoes()
        async with task_group() as tasks:
            tasks.create_task(self._report())
            tasks.create_task(self._make_up_for_overflows())
            notifications = policy.spec.notifications
            if notifications and notifications.sqs and not policy.spec.suspend:
                transport, url = self.services.runtime.transport, notifications.sqs.queue_url
                credentials = partial(credentials_of, self.services, policy, url)
                tasks.create_task(
                    Poller(url, self.mailbox, credentials, transport, self._may_work).run()
                )
            while True:
                await inbox.has_keys.wait()
                if policy.spec.suspend or self.editor.is_stalled:
                    inbox.clear()  # Whatever ends that begins a pass.
                elif not self._may_work():
                    await asyncio.sleep(0.25)
                else:
                    this_round = Round(self.mailbox, echoes, self._may_work, self._note_deferred)
                    tasks.create_task(self._work(this_round))
                    await this_round.is_closed.wait()
                    if self._failures:
                        await asyncio.sleep(min(2.0**self._failures / 2, _LONGEST_PAUSE))

    def _may_work(self) -> bool:
        # A Job is handed all that is left of maxChanges.
        is_limited = self.claim.policy.spec.limits.max_changes is not None
        meets_job = self.claim.delegated and (is_limited or self._yields_to_jobs)
        return not (self.editor.is_stalled or self.loss or self.runs.brake.is_on or meets_job)

    def _note_deferred(self) -> None:
        """The store cannot bear our edits beside the pods', so keys wait and are not used up."""
        self._yields_to_jobs |= self.claim.delegated

    async def _work(self, this_round: Round) -> None:
        brake, error = self.runs.brake, None
        one_pass = self.runs.pass_over(this_round.keys)
        self._rounds += 1
        self.mailbox.has_news.set()
        try:
            await one_pass.run()
        except StoreError as failure:
            error = failure
        except KubeError as failure:
            error = BucketError("ApiServer", str(failure))
        except SupersededError:
            raise
        except Exception as failure:
            log.exception("a pass over keys crashed", extra={"policy": str(self.mailbox.resource)})
            error = BucketError("InternalError", f"a fault in objmeta ({type(failure).__name__})")
        finally:
            self._rounds -= 1
            this_round.end()
        self._failures = min(self._failures + 1, 10) if error else 0
        self.mailbox.complain("bucket", f"{error.reason}: {error.message}" if error else None)
        self.mailbox.has_news.set()
        tally = one_pass.tally()
        if brake.is_on and (brake is self.runs.brake or tally.counts[Outcome.FAILED]):
            self.loss = brake.error or BucketError(FIELD_LOST, "a write harmed an object"), tally
            self.wake()

    async def _make_up_for_overflows(self) -> None:
        schedule, overflow = self.editor.status.schedule, self.mailbox.inbox.has_overflowed
        assert schedule
        while await overflow.wait():
            overflow.clear()
            self.mailbox.metrics.overflowed()
            schedule.missed_keys_at = schedule.missed_keys_at or time.time()
            self.mailbox.has_news.set()
            self.wake()

    async def _report(self) -> None:
        mailbox, status = self.mailbox, self.editor.status
        assert status.schedule
        mailbox.metrics.watch_waiting(mailbox.inbox.__len__)
        mailbox.has_news.set()
        saved: object = (status.notifications, False, None, status.schedule.changes)
        while await mailbox.has_news.wait():
            mailbox.has_news.clear()
            before, status.notifications = status.notifications or Notified(), self._notified()
            is_busy = bool(self._rounds or len(mailbox.inbox))
            status.schedule.is_taking_keys = is_busy and mailbox.token is not None
            self.runs.review_changes(is_idle=not is_busy)
            schedule, message = status.schedule, status.notifications.message
            now = (
                status.notifications,
                schedule.is_taking_keys,
                schedule.missed_keys_at,
                schedule.changes,
            )
            if now == saved:
                continue
            try:
                await self.save()
                saved = now
            except KubeError as error:
                log.warning("%s", error, extra={"policy": str(mailbox.resource)})
            if message and not before.message:
                kube, reason = self.services.kube, "NotificationsFailing"
                await post_event(kube, mailbox.resource, reason, message, warning=True)
            if mailbox.received_at:
                await asyncio.sleep(_REPORT_EVERY)

    def _notified(self) -> Notified:
        mailbox, stored = self.mailbox, self.editor.status.notifications or Notified()
        received_at = mailbox.received_at and units.rfc_3339(mailbox.received_at)
        return Notified(
            webhook_path=mailbox.path if mailbox.token else None,
            last_received_time=received_at or stored.last_received_time,
            message=printable("; ".join(mailbox.problems.values()), 1024) or None,
        )
