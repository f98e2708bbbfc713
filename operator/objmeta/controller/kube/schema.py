"""Notices that the cluster's CRD is older than this operator.

It reads the API server's OpenAPI document, and so needs no right to read CRDs.
"""

from functools import cache

from objmeta.controller.kube import Kube, KubeError
from objmeta.policy.crd import policy_schema
from objmeta.policy.models import API_VERSION, KIND, Spec
from objmeta.policy.versions import fields_of, outermost
from objmeta.stores.errors import BucketError
from objmeta.stores.recent import Recent

OUTDATED_CRD = "OutdatedCRD"
_FRESH_FOR = 25.0
_UPDATE = "upgrade it with the chart, or apply the crds folder"


class Crd:
    """Compares the cluster's CRD with this operator's schema, and briefly caches the result."""

    def __init__(self) -> None:
        self._answers: Recent[frozenset[str]] = Recent(_FRESH_FOR)

    async def missing_fields(self, kube: Kube) -> frozenset[str]:
        """Returns the fields that the CRD lacks, and that the API server therefore drops.

        Raises KubeError if the API server is unavailable.
        """
        return await self._answers.get("", lambda: _read_missing_fields(kube))


def describe(missing: frozenset[str]) -> str:
    """Returns the message of the OutdatedCRD condition."""
    fields = ", ".join(outermost(set(missing)))
    return f"the CRD is older than the operator; {_UPDATE}. It lacks {fields}"


def obstacle(spec: Spec, missing: frozenset[str]) -> BucketError | None:
    """Returns the error that stops a policy whose use of maxChanges the CRD cannot store.

    Each restart would renew a limit that the status cannot keep.
    """
    is_limited = spec.writes and spec.limits.max_changes is not None
    if not (is_limited and any(field.startswith("status.schedule.changes") for field in missing)):
        return None
    message = f"the CRD cannot keep what is used of maxChanges, so nothing is written; {_UPDATE}"
    return BucketError(OUTDATED_CRD, message)


async def _read_missing_fields(kube: Kube) -> frozenset[str]:
    try:
        published = await kube.find(f"/openapi/v3/apis/{API_VERSION}") or {}
    except KubeError as error:
        if error.is_transient:
            raise
        # Kubernetes lets every account read this document, unless somebody has changed that.
        published = {}
    for name, schema in published.get("components", {}).get("schemas", {}).items():
        if name.endswith(f".{KIND}"):
            return _own_fields().difference(fields_of(schema))
    return frozenset()


@cache
def _own_fields() -> frozenset[str]:
    return frozenset(fields_of(policy_schema()))
