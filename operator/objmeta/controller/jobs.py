"""Runs a full pass as an Indexed Job. Scheduling and retries are Kubernetes' own."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from pydantic import ValidationError

from objmeta.controller.identities import Identities
from objmeta.controller.job_manifest import (
    FAILURES_ANNOTATION,
    OWNER_LABEL,
    RESUME_ANNOTATION,
    anonymous,
    job_manifest,
)
from objmeta.controller.kube import Json, Kube, KubeError
from objmeta.controller.resource import Resource
from objmeta.engine.claims import Claim, Claims
from objmeta.engine.journal import new_pass_id
from objmeta.engine.orders import Order, ShardReport
from objmeta.engine.outcomes import Tally
from objmeta.engine.reports import to_tally
from objmeta.policy.models import Policy
from objmeta.stores.errors import BucketError, CredentialsError, SpecError, TransientError
from objmeta.stores.identity.exchanges import exchange_for

_POLL = 1.0
_GRACE = 60.0  # for the pods of a deleted Job to end; one on a lost node never reports that it has
# A Job with no pod at work is given up after this, since other policies wait for its objects.
_LONGEST_IDLE = 900.0
_INDEX = "batch.kubernetes.io/job-completion-index"


@dataclass(frozen=True)
class JobSettings:
    pod: Json
    max_parallelism: int
    pod_metadata: Json = field(default_factory=dict)  # labels and annotations


@dataclass
class JobResult:
    tally: Tally
    unsettled_slots: int
    done: int
    total: int


class Jobs:
    """The Jobs of one policy."""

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
        self._ours = f"{OWNER_LABEL}={resource.uid}"

    def shards_for(self, policy: Policy) -> int:
        return min(policy.spec.parallelism, self._settings.max_parallelism)

    async def remove_all(self) -> None:
        """Returns when their pods have stopped writing."""
        await self._kube.delete(
            self._jobs, labelSelector=self._ours, propagationPolicy="Background"
        )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_GRACE):
                while any(_is_active(pod) for pod in await self._list_pods(self._ours)):  # noqa: ASYNC110
                    await asyncio.sleep(_POLL)

    async def launch(
        self,
        name: str,
        claim: Claim,
        claims: Claims,
        max_changes: int | None = None,
        cuts: Sequence[str] = (),
    ) -> None:
        """Takes the selected objects for the Job's own: key locks do not reach across pods."""
        sharing = [r for r in claims.rivals(claim) if claim.rulebook.may_share_objects(r.rulebook)]
        elders = [
            rival for rival in sharing if rival.place < claim.place and claim.policy.spec.writes
        ]
        for elder in elders:
            await elder.known.wait()
        while claim.policy.spec.writes and _another_job_runs(claim, claims):  # noqa: ASYNC110
            await asyncio.sleep(_POLL)
        claim.delegated = True
        await claims.await_current_locks(claim)
        bucket, exchange = claim.policy.spec.bucket, None
        if bucket.identity:  # The kubelet would make the pods' tokens with no grant at all.
            exchange = exchange_for(self._identities.exchanges, bucket)
            await self._identities.require_grant(self._kube, claim.policy, afresh=True)
        order = Order(
            exchange=exchange,
            cuts=list(cuts),
            pass_id=new_pass_id(),
            policy=claim.policy if max_changes is None else _limited(claim.policy, max_changes),
            elders=[
                anonymous(e.policy, claim.policy)
                for e in elders
                if e.holds and e.location == claim.location
            ],
        )
        shards = self.shards_for(claim.policy)
        try:
            manifest = job_manifest(
                name, self._resource, order, shards, self._settings.pod, self._settings.pod_metadata
            )
            await self._kube.create(self._jobs, manifest)
        except KubeError as error:
            raise BucketError("JobFailed", f"cannot create the Job: {error}") from None

    async def follow(
        self,
        name: str,
        on_progress: Callable[[JobResult], Awaitable[None]],
        policy: Policy | None = None,
    ) -> JobResult:
        reports: dict[str, ShardReport] = {}
        last_seen, busy_at = None, time.monotonic()
        while True:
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
                # Reports are read as they come, because finished pods may be collected.
                if job.get("status") != last_seen:
                    pods = await self._list_pods(
                        f"{self._ours},batch.kubernetes.io/job-name={name}"
                    )
                    reports |= _reports_of(pods)
                    await self._hand_on(reports, pods)
                    result = _add_up(reports, job["spec"]["completions"])
                    if _has_ended(job):
                        return _complete(result, reports, name)
                    await on_progress(result)
                    last_seen = job.get("status")
            except KubeError as error:
                if not error.is_transient:
                    raise BucketError("JobFailed", f"cannot follow the Job: {error}") from None
            await asyncio.sleep(_POLL)

    async def _end_unless_granted(self, policy: Policy) -> None:
        try:
            exchange_for(self._identities.exchanges, policy.spec.bucket)
            await self._identities.require_grant(self._kube, policy)
        except CredentialsError:
            await self.remove_all()
            raise
        except TransientError:
            pass

    async def _hand_on(self, reports: dict[str, ShardReport], pods: list[Json]) -> None:
        """Tells each pod that replaces another how far that one came."""
        for pod in pods:
            name, annotations = pod["metadata"]["name"], pod["metadata"]["annotations"]
            if _is_active(pod) and _failures_before(pod) and RESUME_ANNOTATION not in annotations:
                earlier = reports.get(annotations[_INDEX], ShardReport())
                path = f"/metadata/annotations/{RESUME_ANNOTATION.replace('/', '~1')}"
                operation = {"op": "add", "path": path, "value": earlier.to_message()}
                with contextlib.suppress(KubeError):  # It then starts its range over.
                    await self._kube.patch(f"{self._pods}/{name}", [operation])

    async def _list_pods(self, selector: str) -> list[Json]:
        return list((await self._kube.get(self._pods, labelSelector=selector))["items"])


def _reports_of(pods: list[Json]) -> dict[str, ShardReport]:
    """By index: the report of the pod that succeeded, else of the last that failed."""
    reports = {}
    for pod in sorted(
        pods, key=lambda p: (p["status"].get("phase") == "Succeeded", _failures_before(p))
    ):
        for container in pod["status"].get("containerStatuses", ()):
            message = container["state"].get("terminated", {}).get("message", "")
            with contextlib.suppress(ValidationError):
                index = pod["metadata"]["annotations"][_INDEX]
                reports[index] = ShardReport.model_validate_json(message)
    return reports


def _failures_before(pod: Json) -> int:
    count = pod["metadata"].get("annotations", {}).get(FAILURES_ANNOTATION, "")
    return int(count) if count.isdecimal() else 0


def _limited(policy: Policy, max_changes: int) -> Policy:
    limits = policy.spec.limits.model_copy(update={"max_changes": max_changes})
    return policy.model_copy(update={"spec": policy.spec.model_copy(update={"limits": limits})})


def _another_job_runs(claim: Claim, claims: Claims) -> bool:
    return any(
        rival.delegated and claim.rulebook.may_share_objects(rival.rulebook)
        for rival in claims.rivals(claim)
    )


def _is_active(pod: Json) -> bool:
    return pod["status"].get("phase") not in ("Succeeded", "Failed")


def _has_ended(job: Json) -> bool:
    conditions = job.get("status", {}).get("conditions", ())
    return any(c["type"] in ("Complete", "Failed") and c["status"] == "True" for c in conditions)


def _add_up(reports: dict[str, ShardReport], total: int) -> JobResult:
    result = JobResult(Tally(), 0, 0, total)
    for report in reports.values():
        if not (report.error or report.is_unfinished):
            result.tally.merge(to_tally(report.report))
            result.unsettled_slots |= report.unsettled_slots
            result.done += 1
    return result


def _complete(result: JobResult, reports: dict[str, ShardReport], job: str) -> JobResult:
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
