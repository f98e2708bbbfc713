"""Builds the manifest of the Indexed Job that runs one full pass."""

import copy
import secrets

from objmeta.controller.credentials.identities import TOKEN_SECONDS
from objmeta.controller.kube import Json
from objmeta.controller.resource import Resource
from objmeta.controller.sharding.order import (
    FAILURES_VARIABLE,
    ORDER_VARIABLE,
    REPORT_VARIABLE,
    RESUME_FILE,
    RESUME_VARIABLE,
    SECRET_VARIABLE,
    STALLED_EXIT,
    TOKEN_FILE,
    TOKEN_VARIABLE,
    Order,
)
from objmeta.policy.models import Policy
from objmeta.stores.credentials import CA_KEY, CA_VARIABLE
from objmeta.stores.errors import SpecError
from objmeta.stores.registry import credential_keys

OWNER_LABEL = "objmeta.dev/policy-uid"
RESUME_ANNOTATION = "objmeta.dev/resume-from"
FAILURES_ANNOTATION = "batch.kubernetes.io/job-index-failure-count"
# These name Secrets, accounts, queues and other places that are the policy owner's business.
_PRIVATE = ("secretRef", "identity", "notifications", "cdn", "journal")
_REPORT_FILE = "/dev/termination-log"
_MAX_ORDER_BYTES = 120_000  # Linux allows one environment variable 128 KiB.


def job_name(resource: Resource) -> str:
    """Makes a new name, short enough to be a pod's host name once the index is added."""
    return f"{resource.name[:40].replace('.', '-').rstrip('-')}-{secrets.token_hex(4)}"


def anonymous(elder: Policy, to: Policy) -> Policy:
    """Returns a higher policy without its private parts, for a Job of the policy `to`.

    The Job's namespace can read the result. All else stays, so that the policy wants the same in a
    pod as it does in the operator.
    """
    spec = {name: part for name, part in elder.spec.as_json().items() if name not in _PRIVATE}
    spec["bucket"] = {name: part for name, part in spec["bucket"].items() if name not in _PRIVATE}
    metadata = elder.metadata.as_json()
    if elder.metadata.namespace != to.metadata.namespace:
        metadata = {"name": "other"}
        spec.pop("priority", None)  # It ranks a policy only within its own namespace.
    return Policy.model_validate(elder.as_json() | {"metadata": metadata, "spec": spec})


def job_manifest(
    name: str,
    resource: Resource,
    order: Order,
    shards: int,
    pod: Json,
    pod_metadata: Json | None = None,
) -> Json:
    """Builds the Job. Raises SpecError if the order does not fit an environment variable.

    `pod` is the installation's pod spec, whose one container has the operator's image.
    """
    text = _text_of(order)
    if len(text.encode()) > _MAX_ORDER_BYTES:
        # Without the cuts, the pods divide the keys by hash.
        text = _text_of(order.model_copy(update={"cuts": []}))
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
        {"name": FAILURES_VARIABLE, "valueFrom": _annotation(FAILURES_ANNOTATION)},
    ]
    report = {"path": RESUME_FILE, **_annotation(RESUME_ANNOTATION)}
    _mount(pod, "resume", {"downwardAPI": {"items": [report]}}, RESUME_VARIABLE)
    bucket = order.policy.spec.bucket
    # The kubelet renews both volumes, so the pod can outlive temporary credentials.
    if bucket.secret_ref:
        container["env"] += _credential_references(order.policy)
        secret = {"secret": {"secretName": bucket.secret_ref.name}}
        _mount(pod, "credentials", secret, SECRET_VARIABLE)
    if bucket.identity and order.exchange:
        pod["serviceAccountName"] = bucket.identity.service_account_name
        token = {"audience": order.exchange.audience, "expirationSeconds": TOKEN_SECONDS}
        sources = [{"serviceAccountToken": token | {"path": TOKEN_FILE}}]
        _mount(pod, "identity", {"projected": {"sources": sources}}, TOKEN_VARIABLE)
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
            "podReplacementPolicy": "Failed",  # Two pods must never work on the same keys.
            "ttlSecondsAfterFinished": 3600,
            "template": {
                "metadata": pod_metadata | {"labels": pod_metadata.get("labels", {}) | labels},
                "spec": pod,
            },
        },
    }


def _text_of(order: Order) -> str:
    """The order as JSON, with each `$` escaped so that the kubelet expands no $(key) or $$(."""
    return order.model_dump_json(exclude_none=True).replace("$", "\\u0024")


def _annotation(name: str) -> Json:
    """A downward API reference to one of the pod's annotations."""
    return {"fieldRef": {"fieldPath": f"metadata.annotations['{name}']"}}


def _mount(pod: Json, name: str, source: Json, variable: str) -> None:
    """Mounts a volume read-only, and puts its folder into the environment variable."""
    container = pod["containers"][0]
    volume = f"objmeta-{name}"
    folder = f"/var/run/objmeta/{name}"
    pod["volumes"] = [*pod.get("volumes", ()), {"name": volume, **source}]
    mount = {"name": volume, "mountPath": folder, "readOnly": True}
    container["volumeMounts"] = [*container.get("volumeMounts", ()), mount]
    container["env"].append({"name": variable, "value": folder})


def _credential_references(policy: Policy) -> list[Json]:
    """The environment variables that take the credentials from the policy's Secret.

    They are named one by one, since `envFrom` would let a Secret set any variable, the endpoint
    rules included.
    """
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
