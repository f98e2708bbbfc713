"""The one owner of a policy's status, cache, budget, work queue and purges, in all generations.

No change of the state has an `await` in its middle, so two changes never interleave.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator, Sequence

from objmeta.cdn.backlog import Backlog
from objmeta.controller.conditions import Served, StatusEditor
from objmeta.controller.kube import KubeError
from objmeta.controller.metrics import PolicyMetrics
from objmeta.controller.notifications.inbox import Inbox, Waiter
from objmeta.controller.notifications.registry import MAX_WAITING
from objmeta.controller.reconciler import planning, purges
from objmeta.controller.reconciler.invalidation import INVALIDATES, Invalidates, InvalidationReason
from objmeta.controller.reconciler.planning import Action, ReconcileInputs, Step
from objmeta.controller.reconciler.saving import Saver
from objmeta.controller.reconciler.status_update import StatusUpdate, copy_of, last_tally
from objmeta.controller.reconciler.work_queue import WorkQueue, storable
from objmeta.controller.resource import Resource, SupersededError
from objmeta.controller.services import Services
from objmeta.engine.allowance import ChangeBudget, Reserve
from objmeta.engine.claims import Claim
from objmeta.engine.claims.observer import Rivals
from objmeta.engine.memory import SLOTS, Memory, ObjectCache
from objmeta.engine.memory.write_back_off import WriteBackOff
from objmeta.engine.outcomes import DEFERRED, MAX_CHANGES, STOPPED, Result, Tally
from objmeta.engine.run_state import RunState
from objmeta.engine.tasks import wait_for
from objmeta.policy import units
from objmeta.policy.fields import unquoted
from objmeta.policy.models import Spec
from objmeta.policy.status import Progress, Schedule, Status
from objmeta.stores.errors import SpecError, StoreError

# `isTakingKeys` stays for this many seconds, so that a stream of keys does not cost a save each.
_LINGER = 10.0
_REPORT_EVERY = 5.0


class PolicyState(RunState):
    """The operator's `RunState`, with all else that it knows of the policy.

    It is also the observer of the policy's claim, and the receiver of its inbox.
    """

    budget: ChangeBudget
    cache: ObjectCache
    back_off: WriteBackOff

    def __init__(
        self,
        resource: Resource,
        services: Services,
        memory: Memory | None = None,
        save: Reserve | None = None,
    ) -> None:
        """`memory` and `save` are for programs that run passes without a `Reconciler`."""
        super().__init__(ChangeBudget([], self.persist))
        self.memory = memory or Memory()
        self.cache = memory.verified if memory else ObjectCache()
        self.back_off = WriteBackOff(longest=0)  # `follow` takes the longest pause from the spec.
        self.purges = purges.Purges(
            (resource.status.schedule or Schedule()).purges, self._purges_changed
        )
        self.metrics = PolicyMetrics(services.metrics, resource.namespace, resource.name)
        self.stopped_passes = 0
        self.claim: Claim | None = None  # There is none while the spec is invalid.
        self.registered_claim: Claim | None = None  # That is the claim, or its placeholder.

        self._services = services
        self._saver = Saver(resource, services.kube, self.to_store, self._note_saved)
        self._save = save or self._saver.save
        self._status = copy_of(resource.status)
        self._inputs = ReconcileInputs(planning.last_generation(resource.status), None, None)
        self._queue = WorkQueue(lambda failures: planning.back_off(self._spec, failures))
        self._inbox: Inbox | None = None
        self._tally_so_far: Tally | None = None  # of the pass under way, at its last checkpoint
        self._fields_missing_in_crd: frozenset[str] | None = None
        self._is_loaded = False
        self._is_taking_keys = False
        self._taking_keys_until = 0.0
        self._pass_started_at = 0.0
        self._purge_summary: object = None  # what the status would say of the purges
        self._has_changed = asyncio.Event()  # It wakes those who wait in `until`.
        self._needs_saving = asyncio.Event()  # It wakes `keep_saved`.

    # What others may read

    @property
    def status(self) -> Status:
        return copy_of(self._status)

    @property
    def pass_id(self) -> str | None:
        return self._schedule.pass_id

    @property
    def job(self) -> str | None:
        """The name of the policy's Job, from just before it is created until it has stopped."""
        return self._status.progress.job if self._status.progress else None

    @property
    def is_job_outdated(self) -> bool:
        return planning.is_job_outdated(self._status, self.inputs)

    @property
    def inputs(self) -> ReconcileInputs:
        request = self._schedule.request or self._status.last_handled_reconcile_at
        return self._inputs._replace(request=request, has_keys=bool(self._queue.keys()))

    @property
    def changes_left(self) -> int | None:
        return None if self._spec.limits.max_changes is None else int(self.budget.left)

    @property
    def is_reconciling(self) -> bool:
        return StatusEditor(self._status, self._inputs.generation).is_reconciling

    @property
    def is_working_on_keys(self) -> bool:
        return self._queue.is_being_worked

    @property
    def wants_keys(self) -> bool:
        """Whether more keys would be worked on soon. SQS counts each delivery towards a redrive."""
        queue = self._queue
        return self._takes_keys and not (
            self.breaker.is_open or queue.is_holding or queue.is_overdue
        )

    def next_step(self) -> Step:
        return planning.next_step(self._spec, self._status, self.inputs, time.time())

    def last_findings(self) -> Sequence[Result]:
        return last_tally(self._status).findings

    async def until(self, holds: Callable[[], object], seconds: float | None = None) -> None:
        """Waits until a change of the state makes the condition true, or the seconds are up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not holds():
                    self._has_changed.clear()
                    await self._has_changed.wait()

    async def await_keys(self) -> None:
        """Waits until the work queue has a key that may be worked on."""
        await self._queue.has_keys.wait()
        await self.until(lambda: not self.breaker.is_open)

    # Generations, and what the cluster shows

    def follow(self, resource: Resource, claim: Claim | None) -> None:
        """Moves on to a generation, once the last has drained. An invalid one has no claim."""
        self._record_claim_state()
        stored = self._status
        edits = resource.generation - self._inputs.generation
        self.claim = claim
        self._inputs = self._inputs._replace(generation=resource.generation)
        self._saver.follow(resource)
        if claim:
            self._status = planning.migrate_status(stored, self._spec, resource.generation)
            claim.location = self._schedule.location
            claim.set_state(planning.stored_claim_state(self._schedule))
        else:
            stored.schedule = stored.schedule or Schedule()
        if not self._is_loaded:
            self._load()
        self.purges.follow(self._spec if claim else None)
        if claim:
            self.budget.follow(self._spec)
            self.back_off.longest = units.seconds(self._spec.interval)
            for reason in planning.invalidations_of_edit(stored, self._spec, edits):
                self.invalidate(reason)
        self._inbox = self._services.inbox_of(resource)
        if self._inbox:
            self.metrics.watch_waiting(self._queue.waiting)
            self._inbox.attach(self)
        self._review()

    def register_claim(self, claim: Claim | None) -> None:
        """Replaces the claim that rivals see. The new one comes first, so that none slips in."""
        claims = self._services.runtime.claims
        former = self.registered_claim
        self.registered_claim = claim
        if former:
            former.observer = None
        if claim:
            claims.add(claim)
        if former:
            claims.remove(former)

    def abandon(self) -> None:
        """Gives up the policy's fields and its inbox, as on deletion or the loss of the lease."""
        self.register_claim(None)
        if self._inbox and self._inbox.receiver is self:
            self._inbox.attach(None)
            if self._is_taking_keys:  # The next leader must hear that some keys are not stored.
                self._inbox.note_keys_lost()

    def invalidate(self, reason: InvalidationReason) -> None:
        """Forgets what the table in `invalidation` says for this reason."""
        if Invalidates.CACHE in INVALIDATES[reason]:
            self.cache.clear()
        if reason is InvalidationReason.RULES_CHANGED:
            self.memory = Memory()
            self.back_off.clear()
        elif reason is InvalidationReason.REQUEST_TAKEN:
            self.memory.start_afresh()
            self.back_off.clear()
            self.budget.renew()
            self.purges.start_over()
        with self._updating_status() as update:
            update.invalidate(INVALIDATES[reason])
        self._changed()

    def note_bucket_moved(self) -> None:
        self.invalidate(InvalidationReason.BUCKET_MOVED)

    def note_request(self, request: str) -> None:
        """Called with a new value of the annotation by which a person asks for a pass."""
        with self._updating_status() as update:
            update.note_request(request)
        self._changed()

    def note_secret_version(self, version: str | None) -> None:
        self._inputs = self._inputs._replace(secret_version=version)
        # This is called at each poll, and so saves only if the claim's state is not yet stored.
        if not self.claim or self.claim.state != planning.stored_claim_state(self._schedule):
            self._changed()

    def note_crd(self, missing_fields: frozenset[str]) -> None:
        """Called with the fields that the cluster's CRD lacks, and so would drop."""
        if missing_fields != self._fields_missing_in_crd:
            self._fields_missing_in_crd = missing_fields
            with self._updating_status() as update:
                update.note_crd(missing_fields)
            self._changed()

    def refuse_spec(self, error: SpecError) -> None:
        with self._updating_status() as update:
            update.refuse_spec(error)
        self.invalidate(InvalidationReason.STALLED)

    def suspend(self, warnings: Sequence[str]) -> None:
        has_request = self.inputs.request != self._status.last_handled_reconcile_at
        with self._updating_status() as update:
            update.suspend(warnings)
        if has_request:
            self.invalidate(InvalidationReason.REQUEST_TAKEN)
        self._changed()

    def note_access_checked(self) -> None:
        """Called when a changed Secret has been tried. What failed before may work now."""
        self.back_off.clear()
        self._queue.end_rests()
        with self._updating_status() as update:
            update.note_access_checked()
        self._changed()

    # Passes

    def start_pass(self, pass_id: str, request: str | None, resumed: Progress | None) -> None:
        if not resumed:
            self._review_budget()
            self._pass_started_at = time.monotonic()
            self._tally_so_far = None
            self.memory.refused.clear()
            self.back_off.forget_old(time.time())
            self._queue.leave_to_pass(map(unquoted, self._schedule.retry_keys))
        with self._updating_status() as update:
            update.start_pass(pass_id, request, resumed)
        self._review()  # Nothing is saved yet, so that a short routine pass costs one save.

    def rotate_if_due(self) -> None:
        """Makes the cache forget the objects whose turn it is to be read again."""
        if gap := planning.rotation_gap(self._spec, self._schedule, time.time()):
            self.cache.rotate(gap, units.seconds(self._spec.full_scan_interval))
            with self._updating_status() as update:
                update.note_rotation()

    def checkpoint(self, progress: Progress, message: str, so_far: Tally) -> None:
        """`so_far` also counts the objects past the checkpoint, which a slow key can hold back."""
        self._tally_so_far = so_far
        with self._updating_status() as update:
            update.checkpoint(progress, message)
        self._changed()

    def report_loss(self, result: Result) -> None:
        """Puts a harmed object, or a write that nobody can vouch for, into the findings at once."""
        with self._updating_status() as update:
            update.note_loss(result)
        self._changed()

    def end_pass(
        self,
        tally: Tally,
        request: str | None,
        retry_keys: list[str] | None,
        warnings: Sequence[str],
    ) -> None:
        """`retry_keys` are percent-encoded. They are None if only a pass can retry the failures."""
        self.budget.release()
        self.purges.end_pass()
        self._queue.leave_to_pass(self._queue.keys(), self._pass_started_at)
        rule_count = len(self._spec.rules)
        with self._updating_status() as update:
            update.end_pass(
                tally,
                request,
                retry_keys,
                warnings,
                note=self._parallelism_remark,
                rule_count=rule_count,
            )
        self._queue_retries()
        self._changed()

    def stop_pass(
        self, error: StoreError, tally: Tally, request: str | None, warnings: Sequence[str] = ()
    ) -> None:
        """Called for a pass that did not reach its end, and for a loss outside any pass."""
        self.budget.release()
        self.purges.end_pass()
        self.stopped_passes += 1
        self.breaker.close()  # From here on, the status decides whether anything is written.
        with self._updating_status() as update:
            update.stop_pass(error, tally, request, warnings)
        if isinstance(error, SpecError):
            self.invalidate(InvalidationReason.STALLED)
        self._changed()

    # Jobs

    def start_job(self, name: str, request: str | None, listed: ObjectCache) -> None:
        """`listed` has the objects that the Job is to sync. They count as known only beside it."""
        assert self.claim
        self.cache.replace_with(listed)
        self.budget.lend()
        may_write = Backlog((), self.claim.rulebook.prefixes())
        is_purged = self._spec.cdn and self._spec.writes
        with self._updating_status() as update:
            update.start_job(
                name, request, may_write.to_store(purges.STORED_BYTES) if is_purged else None
            )
        self._changed()

    def end_job(
        self,
        kept_job: str | None,
        changes_left: int,
        unsettled_slots: int | None,
        written: Backlog | None,
    ) -> None:
        """Called once no pod writes any more. `kept_job` stays in the cluster for its logs.

        `unsettled_slots` has a bit for each slot of the cache that must be read again, and is None
        if the Job did not get to its end. `written` is None unless every pod has reported it.
        """
        if may_have_written := self._schedule.job_purges:
            self.purges.owe(Backlog.restored(may_have_written) if written is None else written)
            self._schedule.job_purges = None
        self.cache.forget(slot for slot in range(SLOTS) if (unsettled_slots or 0) >> slot & 1)
        self.memory.is_tidy = False
        self.budget.refund(changes_left)
        was_under_way = self._status.progress is not None
        with self._updating_status() as update:
            update.end_job(kept_job)
        if was_under_way and unsettled_slots is None:
            self.invalidate(InvalidationReason.JOB_ABANDONED)
        self._changed()

    # Keys of the work queue

    def enqueue(self, keys: list[str], waiter: Waiter | None = None) -> None:
        """Called for notified keys. `waiter` hears of each one once it is dealt with."""
        for key in keys:
            self.cache.forget_key(key)
            self._queue.add(key, waiter)
        notifications = self._services.notifications
        if self._queue.places > (notifications.capacity() if notifications else MAX_WAITING):
            self._queue.clear()
            if self._inbox:
                self.metrics.overflowed()
            self.invalidate(InvalidationReason.KEYS_DROPPED)
        self._changed()

    def note_keys_lost(self) -> None:
        self.metrics.overflowed()
        self.invalidate(InvalidationReason.KEYS_LOST)

    def note_inbox_changed(self) -> None:
        self._changed()

    def take_key(self) -> str | None:
        """The taker must call `finish_key` or `return_key` for it."""
        self._review_budget()
        self._needs_saving.set()
        return self._queue.take()

    def return_key(self, key: str) -> None:
        """Puts a taken key back untried."""
        self._queue.give_back(key)
        self._changed()

    def finish_key(self, key: str, result: Result | None) -> None:
        """The result is None if the object is gone, or not selected."""
        retry_keys = self._schedule.retry_keys
        queued = self._queue.finish(key, result)
        if result and self._inbox:
            self.metrics.notified_object(result, time.monotonic() - queued.received_at)
        if retry_keys or queued.was_unsettled:
            with self._updating_status() as update:
                update.finish_key(key, result, queued.failures, self._parallelism_remark)
        if retry_keys != self._schedule.retry_keys:
            self.metrics.retried(self._spec, self._status)
        self._changed()

    def postpone_key(self, key: str, seconds: float) -> None:
        """Called when a pass meets a key in its back-off. The work queue then sees to it."""
        self._queue.add_postponed(key, seconds)
        self._changed()

    def recheck_key(self, key: str) -> None:
        """Has an object read again that somebody else is changing, or has changed."""
        self.cache.forget_key(key)
        # Two policies whose writes are refused must not wake each other without a pause.
        self.enqueue([] if self._queue.is_failing(key) else [key])

    # Rival policies

    def note_rival_write(self, key: str) -> None:
        self.memory.unjudged.pop(key, None)  # The rival's edit would pass for harm by our write.
        self.recheck_key(key)

    def note_rivals(self, rivals: Rivals) -> None:
        has_job_changed = rivals.is_beside_job != self._inputs.is_beside_job
        self._inputs = self._inputs._replace(
            active_rivals=rivals.active, is_beside_job=rivals.is_beside_job
        )
        if has_job_changed:
            self.invalidate(InvalidationReason.RIVAL_JOB)
        with self._updating_status() as update:
            has_fields_to_take = update.note_rivals(rivals)
        if has_fields_to_take:
            self.invalidate(InvalidationReason.RIVAL_GONE)
        self._changed()

    # What follows from each change

    @contextlib.contextmanager
    def _updating_status(self) -> Iterator[StatusUpdate]:
        update = StatusUpdate(self._status, self.inputs, time.time())
        yield update
        update.finish()
        self._saver.announce(update.events)

    def _changed(self) -> None:
        self._review()
        self._needs_saving.set()

    def _purges_changed(self) -> None:
        """Purges change with every write, so only what the status would show causes a save."""
        self._has_changed.set()
        summary = self._served(), self.purges.lingers
        if summary != self._purge_summary:
            self._purge_summary = summary
            self._needs_saving.set()

    def _review(self) -> None:
        """Brings the claim and the held keys in line with the state as it now is."""
        claim = self.claim
        queue = self._queue
        if not self._takes_keys:
            queue.clear()  # Whatever ends the stall or the suspension begins a full pass.
        if claim:
            if claim.delegated != bool(self.job):
                claim.delegated = bool(self.job)
                self._services.runtime.claims.review(claim)
            if not (claim.delegated or self._inputs.is_beside_job):
                queue.release(DEFERRED)
            if not self.breaker.is_open:
                queue.release(STOPPED)
            if not queue.is_busy:
                queue.release(MAX_CHANGES, self.budget.left)
            if planning.is_idle(self._spec, self._status, self._inputs.generation):
                claim.is_idle.set()
            else:
                claim.is_idle.clear()
        self._has_changed.set()

    def _review_budget(self) -> None:
        if self.claim:
            self.budget.review(time.time(), is_pass_under_way=bool(self._status.progress))

    def _queue_retries(self) -> None:
        if not self.claim:
            return
        schedule = self._schedule
        for key in schedule.retry_keys:
            self._queue.add_failed(
                unquoted(key), schedule.failures, time.time() - schedule.tried_at
            )

    # How it is stored

    async def persist(self) -> None:
        """Saves the status, with the cache's snapshot, the budget, the queue and the purges."""
        await self._save()

    async def persist_pending_keys(self) -> bool:
        """Saves `isTakingKeys`, so that a restart distrusts the cache. Returns True if it saved."""
        if not self._takes_keys:
            return False
        self._is_taking_keys = True
        self._taking_keys_until = time.monotonic() + _LINGER
        if self._saver.has_stored_taking_keys:
            return False
        self._needs_saving.set()
        try:
            await self.persist()
        except (KubeError, SupersededError):
            return False  # The reconciler will meet that error too. The caller need not wait.
        return True

    async def keep_saved(self) -> None:
        """Runs for as long as the generation does, and saves after each change."""
        while True:
            await wait_for(self._needs_saving, self._seconds_until_time_changes_it())
            self._needs_saving.clear()
            if not (self._status.progress or self._queue.is_busy):
                self.budget.release()
            self._review_budget()
            self._review()
            await self._saver.save_or_log()
            if self._queue.keys() or (self._inbox and self._inbox.received_at):
                # Once a policy has been notified, saves are spaced, so that keys share them.
                await asyncio.sleep(_REPORT_EVERY)

    def _seconds_until_time_changes_it(self) -> float | None:
        queue = self._queue
        is_taking_keys = (self._is_taking_keys or queue.is_busy) and not queue.is_overdue
        if is_taking_keys or self.purges.lingers:
            return _REPORT_EVERY
        if queue.is_holding:
            return min(max(self.budget.next_expiry - time.time(), 0.1), 3600)
        return None

    async def close(self) -> None:
        """Saves a last time, with nothing left that a successor would have to distrust."""
        was_taking_keys = self._is_taking_keys
        self._is_taking_keys = False
        self.budget.release()
        self.purges.end_lingering()
        if not await self._saver.save_or_log(patience=_REPORT_EVERY):
            self._is_taking_keys = was_taking_keys

    def _load(self) -> None:
        """Takes up what an earlier operator has stored."""
        schedule = self._schedule
        self._is_loaded = True
        self.budget = ChangeBudget(schedule.changes, self.persist)
        if schedule.ledger:
            self.memory.restore(schedule.ledger, self.cache)
        for key in schedule.queued_keys or ():
            self._queue.add(unquoted(key), is_overdue=True)
        self._queue_retries()
        if schedule.is_taking_keys:
            self.invalidate(InvalidationReason.KEYS_LOST)
        schedule.ledger = None  # The cache has it now, and `to_store` makes a new one.

    def to_store(self) -> Status:
        """The status to save. All its parts are of one moment."""
        self._record_claim_state()
        self._review_budget()
        self._refresh_conditions()
        queue = self._queue
        self._is_taking_keys &= time.monotonic() < self._taking_keys_until or queue.is_busy
        status = self.status
        status.next_pass_time = self._next_pass_time()
        schedule = status.schedule
        assert schedule
        schedule.ledger = self.memory.snapshot(self.cache)
        schedule.changes = self.budget.lots()
        schedule.purges = self.purges.to_store()
        self._purge_summary = self._served(), self.purges.lingers
        keys = storable(set(queue.keys()) - set(map(unquoted, schedule.retry_keys)))
        schedule.is_taking_keys = self._is_taking_keys
        schedule.queued_keys = keys or None
        is_dropped = "status.schedule.queuedKeys" in (self._fields_missing_in_crd or ())
        if keys is None or (keys and is_dropped):
            # A successor would not get these keys, so it is owed an early pass.
            schedule.missed_keys_at = schedule.missed_keys_at or schedule.tried_at or time.time()
        return status

    def _refresh_conditions(self) -> None:
        """Works out what the status says of the work queue, the inbox and the purges."""
        editor = StatusEditor(self._status, self._inputs.generation)
        self._saver.announce([editor.notified(self._inbox.report() if self._inbox else None)])
        if not self.claim:
            return
        queue = self._queue
        if self._takes_keys:
            editor.reconsider(self._tally_so_far, queue.unsettled(), is_overdue=queue.is_overdue)
        urls = [cdn.url for cdn in self._spec.cdn or ()]
        self._saver.announce([editor.served(self._served(), urls)])
        if not self._spec.suspend:
            self.metrics.stale_at_edge(self.purges.stale_urls if self._spec.writes else 0)

    def _next_pass_time(self) -> str | None:
        if not self.claim or self._status.progress:
            return None
        step = self.next_step()
        if step.action is not Action.WAIT:
            return units.rfc_3339(time.time())
        due = planning.next_try(self._spec, self._schedule, step.at)
        return units.rfc_3339(due) if due else None

    def _note_saved(self, status: Status) -> None:
        self.purges.saved(status.schedule.purges if status.schedule else None)

    def _served(self) -> Served | None:
        return self.purges.served(has_job=bool(self._schedule.job_purges and self.purges.queues))

    def _record_claim_state(self) -> None:
        if self.claim:
            schedule = self._schedule
            schedule.location = self.claim.location
            state = self.claim.state
            schedule.counts_in_conflicts = None if state.is_unproven else state.is_active
            schedule.secret_missing_since = state.secret_missing_since

    @property
    def _takes_keys(self) -> bool:
        """Whether keys are worked on at all. An invalid, suspended or stalled policy drops them."""
        editor = StatusEditor(self._status, self._inputs.generation)
        is_stalled = editor.is_stalled and not editor.is_new_generation
        return self.claim is not None and not (self._spec.suspend or is_stalled)

    @property
    def _parallelism_remark(self) -> str | None:
        return planning.note_on(self._spec, self._services.jobs) if self.claim else None

    @property
    def _spec(self) -> Spec:
        assert self.claim
        return self.claim.policy.spec

    @property
    def _schedule(self) -> Schedule:
        assert self._status.schedule
        return self._status.schedule
