"""The one owner of a policy's status, cache, budget, work queue and purges, in all generations.

Others send it events. It applies each at once, so no two changes ever interleave.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import replace

from objmeta.cdn.backlog import Backlog, Samples
from objmeta.cdn.queue import PurgeQueueReader
from objmeta.controller.conditions import Served, StatusEditor
from objmeta.controller.kube import KubeError
from objmeta.controller.metrics import PolicyMetrics
from objmeta.controller.notifications import inbox as mail
from objmeta.controller.notifications.registry import MAX_WAITING
from objmeta.controller.reconciler import events, planning, purges
from objmeta.controller.reconciler.events import INVALIDATES, Event, Invalidates, InvalidationReason
from objmeta.controller.reconciler.planning import Action, ReconcileInputs, Step
from objmeta.controller.reconciler.saving import Saver
from objmeta.controller.reconciler.transitions import Context, after, copy_of, last_tally
from objmeta.controller.reconciler.work_queue import WorkQueue, storable
from objmeta.controller.resource import Resource, SupersededError
from objmeta.controller.services import Services
from objmeta.engine.allowance import ChangeBudget, Reserve
from objmeta.engine.claims import Claim, RivalsChanged, RivalWrites
from objmeta.engine.memory import SLOTS, Memory, cache
from objmeta.engine.memory.write_back_off import WriteBackOff
from objmeta.engine.outcomes import DEFERRED, MAX_CHANGES, STOPPED, Result, Tally
from objmeta.engine.syncer import PassOptions
from objmeta.engine.tasks import wait_for
from objmeta.engine.writer import CircuitBreaker
from objmeta.policy import units
from objmeta.policy.fields import unquoted
from objmeta.policy.models import Spec
from objmeta.policy.status import Schedule, Status

_LINGER = 10.0  # for which isTakingKeys stays, so that a stream of keys costs no save each
_REPORT_EVERY = 5.0


class PolicyState:
    def __init__(
        self,
        resource: Resource,
        services: Services,
        memory: Memory | None = None,
        save: Reserve | None = None,
    ) -> None:
        self._saver = Saver(resource, services.kube, self.to_store, self._note_saved)
        self.save = save or self._saver.save
        self._services = services
        self._status = copy_of(resource.status)
        self._inputs = ReconcileInputs(planning.last_generation(resource.status), None, None)
        self._cache = memory.verified if memory else cache.ObjectCache()
        self._budget = ChangeBudget([], self.save)
        self._queue = WorkQueue(lambda failures: planning.back_off(self._spec, failures))
        self._back_off = WriteBackOff(longest=0)  # until there is a spec
        self._purges = purges.Purges((resource.status.schedule or Schedule()).purges)
        self._so_far: Tally | None = None  # in the pass under way, if this process has heard
        self._inbox: mail.Inbox | None = None
        self._dropped_fields: frozenset[str] | None = None  # by the cluster's CRD
        self._is_loaded = self._is_taking_keys = False
        self._taking_until = self._pass_started_at = 0.0
        self._has_changed, self._has_news = asyncio.Event(), asyncio.Event()
        self.claim: Claim | None = None
        self.staked: Claim | None = None  # that, or a stand-in for it
        self.memory = memory or Memory()  # what saves requests, and no verdict rests on
        self.brake = CircuitBreaker()
        self.metrics = PolicyMetrics(services.metrics, resource.namespace, resource.name)

    # What others may read

    @property
    def status(self) -> Status:
        return copy_of(self._status)

    @property
    def pass_id(self) -> str | None:
        return self._schedule.pass_id

    @property
    def job(self) -> str | None:
        return self._status.progress.job if self._status.progress else None

    @property
    def inputs(self) -> ReconcileInputs:
        request = self._schedule.request or self._status.last_handled_reconcile_at
        return self._inputs._replace(request=request, has_keys=bool(self._queue.keys()))

    @property
    def changes_left(self) -> int | None:
        return None if self._spec.limits.max_changes is None else int(self._budget.left)

    @property
    def known_objects(self) -> int:
        return len(self._cache)

    @property
    def is_reconciling(self) -> bool:
        return StatusEditor(self._status, self._inputs.generation).is_reconciling

    @property
    def is_working_on_keys(self) -> bool:
        return self._queue.is_being_worked

    @property
    def wants_keys(self) -> bool:
        """Whether they would be worked on soon. SQS counts each delivery towards a redrive."""
        queue = self._queue
        return self._takes_keys and not (self.brake.is_on or queue.is_holding or queue.is_overdue)

    def next_step(self) -> Step:
        return planning.next_step(self._spec, self._status, self.inputs, time.time())

    def purge_queue(self, cdn: int) -> PurgeQueueReader:
        return self._purges.queues[cdn]

    def lend(self, options: PassOptions, *, is_for_pass: bool = True) -> PassOptions:
        """A pass can read the cache and spend from the budget, and has to send all else."""
        watcher = purges.Watcher(self._purges, self.send, self.save, is_of_pass=is_for_pass)
        return replace(
            options,
            memory=self.memory,
            cache=self._cache,
            send=self.send,
            allowance=self._budget,
            brake=self.brake,
            back_off=self._back_off,
            watcher=watcher if self._purges.queues else None,
            findings=last_tally(self._status).findings,
        )

    async def until(self, holds: Callable[[], object], seconds: float | None = None) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not holds():
                    self._has_changed.clear()
                    await self._has_changed.wait()

    async def await_keys(self) -> None:
        await self._queue.has_keys.wait()
        await self.until(lambda: not self.brake.is_on)

    # What changes it

    def follow(self, resource: Resource, claim: Claim | None) -> None:
        """Moves on to a generation, once the last has drained. An invalid one has no claim."""
        self._record_standing()
        stored, seen = self._status, self._inputs.generation
        self.claim = claim
        self._inputs = self._inputs._replace(generation=resource.generation)
        self._saver.follow(resource)
        stored.schedule = stored.schedule or (None if claim else Schedule())
        if claim:
            spec = claim.policy.spec
            self._status = planning.migrate_status(stored, spec, resource.generation)
            claim.location = self._schedule.location
            claim.stand(planning.stored_claim_state(self._schedule))
        if not self._is_loaded:
            self._load()
        self._purges.follow(claim.policy.spec if claim else None)
        if claim:
            self._budget.follow(spec)
            self._back_off.longest = units.seconds(spec.interval)
            for doubt in planning.invalidations_of_edit(stored, spec, resource.generation - seen):
                self.send(doubt)
        self._inbox = self._services.inbox_of(resource)
        if self._inbox:
            self.metrics.watch_waiting(self._queue.waiting)
            self._inbox.attach(self)
        self._review()

    def stake(self, claim: Claim | None) -> None:
        """The new one first, so that no other policy gets to write while this one has no say."""
        former, self.staked, claims = self.staked, claim, self._services.runtime.claims
        if former:
            former.owner = None
        if claim:
            claims.add(claim)
        if former:
            claims.remove(former)

    def send(self, event: Event) -> None:
        if isinstance(event, purges.PurgeEvent):
            before = self._served(), self._purges.lingers
            self._purges.handle(event)
            self._has_changed.set()
            if before != (self._served(), self._purges.lingers):
                self._has_news.set()
            return
        match event:
            case cache.BucketMoved():
                self.send(InvalidationReason.BUCKET_MOVED)
            case cache.ObjectRead() | cache.Surveyed() | cache.Relisted() | cache.ListingEnded():
                self._cache.handle(event)
                return
            case mail.KeysNotified(keys, waiter):
                self._enqueue(keys, waiter)
            case RivalWrites(key):
                self._cache.forget_key(key)
                self.memory.unjudged.pop(key, None)  # The rival's edit would pass for our harm.
                # Two policies whose writes are refused must not wake each other without a pause.
                self._enqueue([] if self._queue.is_failing(key) else [key])
            case mail.KeysLost():
                self.metrics.overflowed()
                self.send(InvalidationReason.KEYS_LOST)
            case mail.InboxChanged():
                pass
            case events.KeyPostponed(key, seconds):
                self._queue.add_postponed(key, seconds)
            case events.KeyReturned(key):
                self._queue.give_back(key)
            case events.KeyDone(key, result):
                self._finish(key, result)
            case events.SecretSeen(version):
                self._inputs = self._inputs._replace(secret_version=version)
                if self.claim and self.claim.standing == planning.stored_claim_state(
                    self._schedule
                ):
                    return
            case events.CrdSeen(missing):
                if missing == self._dropped_fields:
                    return
                self._dropped_fields = missing
                self._change_status(event)
            case events.RotationDue():
                if gap := planning.rotation_gap(self._spec, self._schedule, time.time()):
                    self._cache.rotate(gap, units.seconds(self._spec.full_scan_interval))
                    self._change_status(event)
                return
            case _:
                self._apply(event)
        self._review()
        if not isinstance(event, events.PassStarted):  # A short routine pass costs one save.
            self._has_news.set()

    def take_key(self) -> str | None:
        """The taker owes a `KeyDone` or a `KeyReturned`."""
        self._review_budget()
        self._has_news.set()
        return self._queue.take()

    def take_purges(self, cdn: int) -> Backlog:
        """The taker owes a `Purged`."""
        return self._purges.queues[cdn].take_due()

    def take_samples(self, cdn: int) -> Samples:
        """The taker owes an `EdgeChecked`."""
        return self._purges.queues[cdn].take_samples()

    def _apply(self, event: Event) -> None:
        """What it does beside the status, and then to the status."""
        queue, budget = self._queue, self._budget
        match event:
            case InvalidationReason():
                if Invalidates.CACHE in INVALIDATES[event]:
                    self._cache.clear()
                if event is InvalidationReason.RULES_CHANGED:
                    self.memory = Memory()
                    self._back_off.clear()
                elif event is InvalidationReason.REQUEST_TAKEN:
                    self.memory.start_afresh()
                    self._back_off.clear()
                    budget.renew()
                    self._purges.start_over()
            case events.AccessChecked():
                self._back_off.clear()
                queue.end_rests()
            case events.PassStarted(resumed=None):
                self._review_budget()
                self._pass_started_at = time.monotonic()
                self.memory.refused.clear()
                self._back_off.forget_old(time.time())
                queue.leave_to_pass(map(unquoted, self._schedule.retry_keys))
                self._so_far = None
            case events.Checkpointed(so_far=so_far):
                self._so_far = so_far
            case events.PassEnded():
                budget.release()
                self._purges.end_pass()
                queue.leave_to_pass(queue.keys(), self._pass_started_at)
            case events.PassStopped():
                budget.release()
                self._purges.end_pass()
                self.brake = CircuitBreaker()  # From here on, the status decides what is written.
            case events.JobStarted(surveyed=surveyed):
                self._cache.handle(surveyed)
                budget.lend()
            case events.JobEnded(_, changes_left, slots, written):
                if whole := self._schedule.job_purges:
                    self._purges.owe(Backlog.restored(whole) if written is None else written)
                    self._schedule.job_purges = None
                self._cache.forget(slot for slot in range(SLOTS) if (slots or 0) >> slot & 1)
                self.memory.is_tidy = False
                budget.refund(changes_left)
            case RivalsChanged(_, holders, is_beside_job):
                was_beside_job = self._inputs.is_beside_job
                self._inputs = self._inputs._replace(holders=holders, is_beside_job=is_beside_job)
                if was_beside_job != is_beside_job:
                    self.send(InvalidationReason.RIVAL_JOB)
        self._change_status(event)
        if isinstance(event, events.PassEnded):
            self._queue_retries()

    def _change_status(self, event: Event) -> None:
        context = Context(self.inputs, time.time())
        if self.claim:
            note = planning.note_on(self._spec, self._services.jobs)
            context = context._replace(rules=len(self._spec.rules), note=note)
        self._status, announcements, doubt = after(self._status, event, context)
        self._saver.announce(announcements)
        if doubt:
            self.send(doubt)

    def _enqueue(self, keys: list[str], waiter: mail.Waiter | None = None) -> None:
        for key in keys:
            self._cache.forget_key(key)
            self._queue.add(key, waiter)
        notifications = self._services.notifications
        if self._queue.places > (notifications.capacity() if notifications else MAX_WAITING):
            self._queue.clear()
            if self._inbox:
                self.metrics.overflowed()
            self.send(InvalidationReason.KEYS_DROPPED)

    def _finish(self, key: str, result: Result | None) -> None:
        item, retry_keys = self._queue.finish(key, result), self._schedule.retry_keys
        if result and self._inbox:
            self.metrics.notified_object(result, time.monotonic() - item.received_at)
        if retry_keys or item.was_unsettled:
            self._change_status(events.KeyDone(key, result, item.failures))
        if retry_keys != self._schedule.retry_keys:
            self.metrics.retried(self._spec, self._status)

    def _queue_retries(self) -> None:
        schedule = self._schedule
        for key in schedule.retry_keys if self.claim else ():
            self._queue.add_failed(
                unquoted(key), schedule.failures, time.time() - schedule.tried_at
            )

    def _review(self) -> None:
        """What follows from the state as it now is."""
        claim, queue = self.claim, self._queue
        if not self._takes_keys:
            queue.clear()  # Whatever ends that begins a full pass.
        if claim:
            if claim.delegated != bool(self.job):
                claim.delegated = bool(self.job)
                self._services.runtime.claims.review(claim)
            if not (claim.delegated or self._inputs.is_beside_job):
                queue.release(DEFERRED)
            if not self.brake.is_on:
                queue.release(STOPPED)
            if not queue.is_busy:
                queue.release(MAX_CHANGES, self._budget.left)
            is_idle = planning.is_idle(self._spec, self._status, self._inputs.generation)
            claim.is_idle.set() if is_idle else claim.is_idle.clear()
        self._has_changed.set()

    def _review_budget(self) -> None:
        if self.claim:
            self._budget.review(time.time(), is_pass_under_way=bool(self._status.progress))

    # How it is stored

    async def persist_pending_keys(self) -> bool:
        """Returns once a crash would not hide what it was sent, and whether that took time."""
        if not self._takes_keys:
            return False
        self._is_taking_keys, self._taking_until = True, time.monotonic() + _LINGER
        if self._saver.has_stored_taking_keys:
            return False
        self._has_news.set()
        try:
            await self.save()
        except (KubeError, SupersededError):
            return False  # Its own loop will say so. That is no reason to hold the sender up.
        return True

    async def keep_saved(self) -> None:
        while True:
            pause = None
            if (
                not self._queue.is_overdue and (self._is_taking_keys or self._queue.is_busy)
            ) or self._purges.lingers:
                pause = _REPORT_EVERY
            elif self._queue.is_holding:
                pause = min(max(self._budget.next_expiry - time.time(), 0.1), 3600)
            await wait_for(self._has_news, pause)
            self._has_news.clear()
            if not (self._status.progress or self._queue.is_busy):
                self._budget.release()
            self._review_budget()
            self._review()
            await self._saver.save_or_log()
            if self._queue.keys() or (self._inbox and self._inbox.received_at):
                await asyncio.sleep(_REPORT_EVERY)

    async def close(self) -> None:
        had_keys, self._is_taking_keys = self._is_taking_keys, False
        self._budget.release()
        self._purges.end_lingering()
        if not await self._saver.save_or_log(patience=_REPORT_EVERY):
            self._is_taking_keys = had_keys

    def abandon(self) -> None:
        """If it may hold keys that are not stored, the next leader is told that some are lost."""
        self.stake(None)
        if self._inbox and self._inbox.owner is self:
            self._inbox.attach(None)
            if self._is_taking_keys:
                self._inbox.send(mail.KeysLost())

    def _load(self) -> None:
        self._is_loaded, schedule = True, self._schedule
        self._budget = ChangeBudget(schedule.changes, self.save)
        if schedule.ledger:
            self.memory.restore(schedule.ledger, self._cache)
        for key in schedule.queued_keys or ():
            self._queue.add(unquoted(key), is_overdue=True)
        self._queue_retries()
        if schedule.is_taking_keys:
            self.send(InvalidationReason.KEYS_LOST)
        self._schedule.ledger = None  # It would be copied with each event.

    def to_store(self) -> Status:
        """With the cache's snapshot, the budget and the work queue, all of one moment."""
        self._record_standing()
        self._review_budget()
        queue, now = self._queue, time.time()
        editor = StatusEditor(self._status, self._inputs.generation)
        self._saver.announce([editor.notified(self._inbox.report() if self._inbox else None)])
        if self.claim and self._takes_keys:
            editor.reconsider(self._so_far, queue.unsettled(), is_overdue=queue.is_overdue)
        if self.claim:
            urls = [cdn.url for cdn in self._spec.cdn or ()]
            self._saver.announce([editor.served(self._served(), urls)])
            if not self._spec.suspend:
                self.metrics.stale_at_edge(self._purges.stale_urls if self._spec.writes else 0)
        self._is_taking_keys &= time.monotonic() < self._taking_until or queue.is_busy
        status = self.status
        assert status.schedule
        schedule, due = status.schedule, None
        if self.claim and not status.progress:
            step = self.next_step()
            due = (
                planning.next_try(self._spec, schedule, step.at)
                if step.action is Action.WAIT
                else now
            )
        status.next_pass_time = units.rfc_3339(due) if due else None
        schedule.ledger, schedule.changes = self.memory.ledger(self._cache), self._budget.lots()
        schedule.purges = self._purges.to_store()
        keys = storable(set(queue.keys()) - set(map(unquoted, schedule.retry_keys)))
        schedule.is_taking_keys, schedule.queued_keys = self._is_taking_keys, keys or None
        if keys is None or (keys and "status.schedule.queuedKeys" in (self._dropped_fields or ())):
            schedule.missed_keys_at = schedule.missed_keys_at or schedule.tried_at or now
        return status

    def _note_saved(self, status: Status) -> None:
        self._purges.saved(status.schedule.purges if status.schedule else None)

    def _served(self) -> Served | None:
        return self._purges.served(has_job=bool(self._schedule.job_purges and self._purges.queues))

    def _record_standing(self) -> None:
        if claim := self.claim:
            schedule = self._schedule
            schedule.location = claim.location
            schedule.counts_in_conflicts, schedule.secret_missing_since = claim.standing

    @property
    def _takes_keys(self) -> bool:
        editor = StatusEditor(self._status, self._inputs.generation)
        is_stalled = editor.is_stalled and not editor.is_new_generation
        return self.claim is not None and not (self._spec.suspend or is_stalled)

    @property
    def _spec(self) -> Spec:
        assert self.claim
        return self.claim.policy.spec

    @property
    def _schedule(self) -> Schedule:
        assert self._status.schedule
        return self._status.schedule
