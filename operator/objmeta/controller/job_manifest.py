"""The Indexed Job for one full pass."""

import copy
import secrets

from objmeta.controller.kube import Json
from objmeta.controller.resource import Resource
from objmeta.engine.orders import (
    ORDER_VARIABLE,
    REPORT_VARIABLE,
    SECRET_VARIABLE,
    STALLED_EXIT,
    Order,
)
from objmeta.policy.models import Policy
from objmeta.stores.credentials import CA_KEY, CA_VARIABLE
from objmeta.stores.errors import SpecError
from objmeta.stores.registry import credential_keys

OWNER_LABEL = "objmeta.dev/policy-uid"
_REPORT_FILE = "/dev/termination-log"
_SECRET_VOLUME, _SECRET_FOLDER = "objmeta-credentials", "/var/run/objmeta/credentials"
_MAX_ORDER_BYTES = 120_000  # Linux allows one environment variable 128 KiB.


def job_name(resource: Resource) -> str:
    """Short enough to be a pod's host name once the index is added."""
    return f"{resource.name[:40].replace('.', '-').rstrip('-')}-{secrets.token_hex(4)}"


def anonymous(elder: Policy, to: Policy) -> Policy:
    """No more of an older policy than a shard needs, since the Job's namespace can read it."""
    spec = elder.spec.as_json()
    needed = {
        part: spec[part] for part in ("bucket", "selector", "rules", "directive") if part in spec
    }
    needed["bucket"].pop("secretRef")
    is_neighbour = elder.metadata.namespace == to.metadata.namespace
    metadata = elder.metadata.as_json() if is_neighbour else {"name": "other"}
    return Policy.model_validate(elder.as_json() | {"metadata": metadata, "spec": needed})


def job_manifest(
    name: str,
    resource: Resource,
    order: Order,
    shards: int,
    pod: Json,
    pod_metadata: Json | None = None,
) -> Json:
    """`pod` is the installation's pod spec, whose one container has the operator's image."""
    # With no `$` left, the kubelet finds no $(key) or $$( to expand.
    text = order.model_dump_json(exclude_none=True).replace("$", "\\u0024")
    if len(text.encode()) > _MAX_ORDER_BYTES:
        raise SpecError("InvalidPolicy", "the policy is too large for a Job; set parallelism: 1")
    pod = copy.deepcopy(pod) | {
        "restartPolicy": "Never",
        "automountServiceAccountToken": False,
        # On SIGTERM a shard starts no write, but finishes a copy that needs a repair.
        "terminationGracePeriodSeconds": 30,
    }
    container = pod["containers"][0]
    container["command"] = ["objmeta"]
    container["args"] = ["shard", f"$(JOB_COMPLETION_INDEX)/{shards}"]
    container["terminationMessagePath"] = _REPORT_FILE
    container["env"] = [
        *container.get("env", ()),
        {"name": ORDER_VARIABLE, "value": text},
        {"name": REPORT_VARIABLE, "value": _REPORT_FILE},
        {"name": SECRET_VARIABLE, "value": _SECRET_FOLDER},
        *_credential_references(order.policy),
    ]
    # The kubelet renews a volume, so the pod can outlive temporary credentials.
    assert order.policy.spec.bucket.secret_ref
    secret = {"secretName": order.policy.spec.bucket.secret_ref.name}
    pod["volumes"] = [*pod.get("volumes", ()), {"name": _SECRET_VOLUME, "secret": secret}]
    mount = {"name": _SECRET_VOLUME, "mountPath": _SECRET_FOLDER, "readOnly": True}
    container["volumeMounts"] = [*container.get("volumeMounts", ()), mount]
    pod_metadata = pod_metadata or {}
    labels = {OWNER_LABEL: resource.uid, "app.kubernetes.io/managed-by": "objmeta"}
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {
            "name": name,
            "labels": labels,
            "ownerReferences": [resource.reference | {"controller": True}],
        },
        "spec": {
            "completionMode": "Indexed",
            "completions": shards,
            # Each running shard has at least one request in flight.
            "parallelism": min(shards, order.policy.spec.limits.concurrency),
            "backoffLimitPerIndex": 3,
            "podFailurePolicy": {
                "rules": [
                    {
                        "action": "FailJob",
                        "onExitCodes": {"operator": "In", "values": [STALLED_EXIT]},
                    }
                ]
            },
            "podReplacementPolicy": "Failed",  # never two pods on the same keys
            "ttlSecondsAfterFinished": 3600,
            "template": {
                "metadata": pod_metadata | {"labels": pod_metadata.get("labels", {}) | labels},
                "spec": pod,
            },
        },
    }


def _credential_references(policy: Policy) -> list[Json]:
    """Key by key: `envFrom` would let a Secret set any variable, the endpoint rules included."""
    bucket = policy.spec.bucket
    assert bucket.secret_ref
    variables = {key: key for key in credential_keys(bucket)} | {CA_VARIABLE: CA_KEY}
    return [
        {
            "name": variable,
            "valueFrom": {
                "secretKeyRef": {"name": bucket.secret_ref.name, "key": key, "optional": True}
            },
        }
        for variable, key in variables.items()
    ]
