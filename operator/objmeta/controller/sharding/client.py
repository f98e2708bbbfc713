"""Creates, follows and removes the Indexed Jobs that run full passes.

Kubernetes itself schedules the pods and retries them.
"""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

from pydantic import ValidationError

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.fields import sent_fields
from objmeta.controller.credentials.identities import Identities
from objmeta.controller.kube import Json, Kube, KubeError
from objmeta.controller.resource import Resource
from objmeta.controller.sharding.manifest import (
    FAILURES_ANNOTATION,
    OWNER_LABEL,
    RESUME_ANNOTATION,
    anonymous,
    job_manifest,
)
from objmeta.controller.sharding.order import Order, ShardReport
from objmeta.engine.claims import Claim, Claims
from objmeta.engine.journal import new_pass_id
from objmeta.engine.outcomes import FIELD_LOST, Outcome, Result, Tally
from objmeta.engine.reports import to_tally
from objmeta.engine.tasks import uninterrupted
from objmeta.policy.models import Policy
from objmeta.policy.status import Report
from objmeta.stores.errors import BucketError, CredentialsError, SpecError, TransientError
from objmeta.stores.identity.exchanges import exchange_for

_POLL = 1.0
# The pods of a deleted Job get this many seconds to end. One on a lost node never reports its end.
_GRACE = 60.0
# A Job with no pod at work is given up after this, since other policies wait for its objects.
_LONGEST_IDLE = 900.0
_INDEX = "batch.kubernetes.io/job-completion-index"
_JOB_NAME = "batch.kubernetes.io/job-name"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class JobSettings:
    """How this installation runs Jobs: the pods' spec and metadata, and the most shards."""

    pod: Json
    max_parallelism: int
    pod_metadata: Json = field(default_factory=dict)  # labels and annotations


@dataclass
class JobResult:
    """The sum of what a Job's shards have reported so far."""

    tally: Tally
    unsettled_slots: int  # one bit for each slot of the cache that has to be read again
    done: int  # how many of the `total` shards have finished
    total: int
    changes_left: int = 0
    harmed: list[Result] = field(default_factory=list)
    loss: BucketError | None = None
    written: Backlog | None = None  # It is None unless every report says what was written.


class Jobs:
    """Manages the Jobs of one policy, and collects the reports of their pods."""

    def __init__(
        self,
        kube: Kube,
        settings: JobSettings,
        resource: Resource,
        identities: Identities | None = None,
    ) -> None:
        self._identities = identities or Identities()
        self._kube = kube
        self._settings = settings
        self._resource = resource
        self._jobs = f"/apis/batch/v1/namespaces/{resource.namespace}/jobs"
        self._pods = f"/api/v1/namespaces/{resource.namespace}/pods"
        self._owner_selector = f"{OWNER_LABEL}={resource.uid}"
        # The last reports are kept by Job and index, since finished pods may be garbage-collected.
        self._reports: dict[str, dict[str, ShardReport]] = defaultdict(dict)

    def shards_for(self, policy: Policy) -> int:
        return min(policy.spec.parallelism, self._settings.max_parallelism)

    async def stop(self, name: str | None, kept: str | None) -> str | None:
        """Removes all Jobs but the last that has ended by itself, and returns that one's name.

        `name` is the current Job, and `kept` is the one that was kept before.
        """
        while True:
            try:
                job = await self._kube.find(f"{self._jobs}/{name}") if name else None
                kept = name if job and _has_ended(job) else kept
                await self.remove_all(kept)
            except KubeError as error:
                log.warning("cannot stop a Job: %s", error, extra={"policy": str(self._resource)})
                if error.is_transient:
                    await asyncio.sleep(_POLL)
                    continue
            return kept

    def take_result(self, name: str) -> JobResult:
        """Adds up the reports seen of a Job, and then forgets those of all Jobs."""
        reports = self._reports[name]
        self._reports.clear()
        return _add_up(reports, len(reports))

    async def await_turn(self, claim: Claim, claims: Claims) -> None:
        """Waits until no rival's Job is in the way, and all higher policies are idle.

        Rivals leave a Job's objects alone until it ends, so the higher ones must go first.
        """
        while _another_job_runs(claim, claims) or not all(  # noqa: ASYNC110
            higher.known.is_set() and higher.is_idle.is_set()
            for higher in claims.higher_claims(claim)
        ):
            await asyncio.sleep(_POLL)

    async def remove_all(self, but: str | None = None) -> None:
        """Deletes the Jobs except `but`, and waits up to `_GRACE` for their pods to end."""
        spared = {"fieldSelector": f"metadata.name!={but}"} if but else {}
        await self._kube.delete(
            self._jobs, labelSelector=self._owner_selector, propagationPolicy="Background", **spared
        )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_GRACE):
                while any(_is_active(pod) for pod in await self._list_pods(self._owner_selector)):  # noqa: ASYNC110
                    await asyncio.sleep(_POLL / 4)  # A deleted pod shows its report only briefly.

    async def launch(
        self,
        name: str,
        claim: Claim,
        claims: Claims,
        max_changes: int | None = None,
        cuts: Sequence[str] = (),
        pass_id: str | None = None,
    ) -> None:
        """Reserves the selected objects for a Job, and creates it.

        They must be reserved as a whole, since key locks do not reach across pods.
        """
        higher_claims = claims.higher_claims(claim)
        for higher in higher_claims:
            await higher.known.wait()
        while _another_job_runs(claim, claims):  # noqa: ASYNC110
            await asyncio.sleep(_POLL)
        claim.delegated = True
        await claims.await_current_locks(claim)
        bucket = claim.policy.spec.bucket
        exchange = None
        if bucket.identity:  # The kubelet would make the pods' tokens with no grant at all.
            exchange = exchange_for(self._identities.exchanges, bucket)
            await self._identities.require_grant(self._kube, claim.policy, afresh=True)
        order = Order(
            exchange=exchange,
            cuts=list(cuts),
            pass_id=pass_id or new_pass_id(),
            policy=claim.policy if max_changes is None else _limited(claim.policy, max_changes),
            elders=[
                anonymous(higher.policy, claim.policy)
                for higher in higher_claims
                if higher.state.is_active and higher.location == claim.location
            ],
        )
        shards = self.shards_for(claim.policy)
        try:
            manifest = job_manifest(
                name, self._resource, order, shards, self._settings.pod, self._settings.pod_metadata
            )
            await uninterrupted(self._kube.create(self._jobs, manifest))
        except KubeError as error:
            raise BucketError("JobFailed", f"cannot create the Job: {error}") from None

    async def follow(
        self,
        name: str,
        on_progress: Callable[[JobResult], Awaitable[None]],
        policy: Policy | None = None,
        goes_on: Callable[[], bool] = lambda: True,
    ) -> JobResult:
        """Polls a Job until it ends, and returns its result. Raises an error if the Job fails.

        The result lacks shards only if `goes_on` has returned False.
        """
        reports = self._reports[name]
        last_seen = None
        busy_at = time.monotonic()
        while goes_on():
            try:
                if policy and policy.spec.bucket.identity:
                    await self._end_unless_granted(policy)
                job = await self._kube.find(f"{self._jobs}/{name}")
                if job is None:
                    raise BucketError("JobFailed", f"the Job {name} was deleted before it ended")
                if job.get("status", {}).get("ready") or _has_ended(job):
                    busy_at = time.monotonic()
                elif time.monotonic() - busy_at > _LONGEST_IDLE:
                    await self.remove_all()
                    message = (
                        f"no pod of the Job {name} ran for 15 minutes; see the namespace's events"
                    )
                    raise BucketError("JobFailed", message)
                if job.get("status") != last_seen:
                    pods = await self._list_pods(f"{self._owner_selector},{_JOB_NAME}={name}")
                    await self._annotate_replacements(reports, pods)
                    result = _add_up(reports, job["spec"]["completions"])
                    if _has_ended(job):
                        return _complete(result, reports, name)
                    await on_progress(result)
                    last_seen = job.get("status")
            except KubeError as error:
                if not error.is_transient:
                    raise BucketError("JobFailed", f"cannot follow the Job: {error}") from None
            await asyncio.sleep(_POLL)
        return JobResult(Tally(), 0, 0, 1)

    async def _end_unless_granted(self, policy: Policy) -> None:
        """Removes the Jobs and raises CredentialsError if the policy may not use its identity."""
        try:
            exchange_for(self._identities.exchanges, policy.spec.bucket)
            await self._identities.require_grant(self._kube, policy)
        except CredentialsError:
            await self.remove_all()
            raise
        except TransientError:
            pass

    async def _annotate_replacements(
        self, reports: dict[str, ShardReport], pods: list[Json]
    ) -> None:
        """Tells each pod that replaces another how far that one came."""
        for pod in pods:
            name = pod["metadata"]["name"]
            annotations = pod["metadata"]["annotations"]
            if _is_active(pod) and _failures_before(pod) and RESUME_ANNOTATION not in annotations:
                earlier = reports.get(annotations[_INDEX], ShardReport())
                path = f"/metadata/annotations/{RESUME_ANNOTATION.replace('/', '~1')}"
                operation = {"op": "add", "path": path, "value": earlier.to_message()}
                with contextlib.suppress(KubeError):  # The pod then starts its range over.
                    await self._kube.patch(f"{self._pods}/{name}", [operation])

    async def _list_pods(self, selector: str) -> list[Json]:
        """Lists pods, and records the report of each that has ended."""
        pods: list[Json] = (await self._kube.get(self._pods, labelSelector=selector))["items"]
        for pod in sorted(pods, key=_failures_before):
            for container in pod["status"].get("containerStatuses", ()):
                message = container["state"].get("terminated", {}).get("message", "")
                with contextlib.suppress(ValidationError):
                    self._record_report(pod["metadata"], ShardReport.model_validate_json(message))
        return pods

    def _record_report(self, pod: Json, report: ShardReport) -> None:
        """Keeps the report of a shard's latest attempt, with the harmed objects of all attempts."""
        reports = self._reports[pod["labels"].get(_JOB_NAME)]
        index = pod["annotations"][_INDEX]
        earlier = reports.get(index, report)
        if (earlier.attempt or 0) > (report.attempt or 0):
            earlier, report = report, earlier
        report.harmed = list(
            {each.key: each for each in (*earlier.harmed, *report.harmed)}.values()
        )
        reports[index] = report


def _failures_before(pod: Json) -> int:
    """How many pods of the same shard have failed before this one."""
    count = pod["metadata"].get("annotations", {}).get(FAILURES_ANNOTATION, "")
    return int(count) if count.isdecimal() else 0


def _limited(policy: Policy, max_changes: int) -> Policy:
    """A copy of the policy with another `limits.maxChanges`."""
    limits = policy.spec.limits.model_copy(update={"max_changes": max_changes})
    return policy.model_copy(update={"spec": policy.spec.model_copy(update={"limits": limits})})


def _another_job_runs(claim: Claim, claims: Claims) -> bool:
    return claim.policy.spec.writes and claims.is_beside_job(claim)


def _is_active(pod: Json) -> bool:
    return pod["status"].get("phase") not in ("Succeeded", "Failed")


def _has_ended(job: Json) -> bool:
    conditions = job.get("status", {}).get("conditions", ())
    return any(c["type"] in ("Complete", "Failed") and c["status"] == "True" for c in conditions)


def _add_up(reports: dict[str, ShardReport], total: int) -> JobResult:
    """Merges the shards' reports. Only shards that finished without an error count as done."""
    result = JobResult(Tally(), 0, 0, total)
    for report in reports.values():
        result.changes_left += report.changes_left
        result.harmed += to_tally(Report(findings=report.harmed)).findings
        if report.error and report.error[0] == FIELD_LOST and (report.stalls or not result.loss):
            result.loss = (SpecError if report.stalls else BucketError)(*report.error)
        if not (report.error or report.is_unfinished):
            result.tally.merge(to_tally(report.report))
            result.unsettled_slots |= report.unsettled_slots
            result.done += 1
    if all(report.written for report in reports.values()):
        parts = (Backlog.restored(report.written) for report in reports.values())
        result.written = written = reduce(or_, parts, Backlog())
        for finding in result.tally.findings:
            fields = sent_fields(finding.changes)
            if fields and finding.outcome is Outcome.CORRECTED and written.covers(finding.key):
                written.add_sample(finding.key, fields)
    return result


def _complete(result: JobResult, reports: dict[str, ShardReport], job: str) -> JobResult:
    """Returns the result of a Job that has ended, or raises the reason why shards are missing."""
    if result.done == result.total:
        return result
    for report in reports.values():
        if report.stalls and report.error:
            raise SpecError(*report.error)
    cause = next((": ".join(r.error) for r in reports.values() if r.error), "see its pods' logs")
    missing = result.total - result.done
    raise BucketError(
        "JobFailed", f"{missing} of {result.total} shards of the Job {job} did not finish: {cause}"
    )
