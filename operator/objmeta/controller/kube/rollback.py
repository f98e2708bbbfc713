"""Tells the guard against rollbacks which fields the cluster's policies use."""

import time
from collections import defaultdict
from contextlib import aclosing

from objmeta.controller.kube import Json, Kube, log_in
from objmeta.controller.resource import policies_in
from objmeta.policy import units
from objmeta.policy.crd import CRD_NAME
from objmeta.policy.models import VERSION
from objmeta.policy.versions import fields_in_use
from objmeta.policy.versions.guard import ALLOWED_UNTIL, IN_USE, OPERATOR_LABELS

_CRD = f"/apis/apiextensions.k8s.io/v1/customresourcedefinitions/{CRD_NAME}"
_ALLOWED_FOR = 600


async def allow_rollback(context: str | None) -> dict[str, list[str]]:
    """Annotates the CRD and the operator's Deployments to allow a rollback for ten minutes.

    The annotations name the fields in use, and are written with the caller's own rights. Returns
    the policies that use each field.
    """
    async with aclosing(Kube(await log_in(context), context=context)) as kube:
        crd = await kube.get(_CRD)
        users = defaultdict(list)
        # Fields are found by the cluster's schema, which may be newer than this program.
        (version,) = (each for each in crd["spec"]["versions"] if each["name"] == VERSION)
        schema = version["schema"]["openAPIV3Schema"]["properties"]["spec"]
        for resource in await policies_in(kube, None):
            for field in set(fields_in_use(resource.spec, schema)):
                users[field].append(str(resource))
        notes = {
            IN_USE: " ".join(sorted(users)),
            ALLOWED_UNTIL: units.rfc_3339(time.time() + _ALLOWED_FOR),
        }
        selector = ",".join(map("=".join, OPERATOR_LABELS.items()))
        operators = await kube.get("/apis/apps/v1/deployments", labelSelector=selector)
        await _annotate(kube, _CRD, crd["metadata"], notes)
        for metadata in (each["metadata"] for each in operators["items"]):
            path = "/apis/apps/v1/namespaces/{namespace}/deployments/{name}".format(**metadata)
            await _annotate(kube, path, metadata, notes)
        return users


async def _annotate(kube: Kube, path: str, metadata: Json, notes: Json) -> None:
    """Adds annotations to an object, and creates its map of annotations if it has none."""
    added = {f"/{name.replace('/', '~1')}": value for name, value in notes.items()}
    values = added if metadata.get("annotations") else {"": notes}
    patch = [
        {"op": "add", "path": f"/metadata/annotations{n}", "value": v} for n, v in values.items()
    ]
    await kube.patch(path, patch)
