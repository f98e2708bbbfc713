"""Represents a policy as the API server holds it, and makes the API calls that concern it."""

import logging
import time
from dataclasses import dataclass, field

from pydantic import ValidationError

from objmeta.controller.kube import Json, Kube, KubeError
from objmeta.controller.stored_status import read_status
from objmeta.policy import units
from objmeta.policy.manifests import MalformedSecretError, decode_secret
from objmeta.policy.models import API_VERSION, KIND, PLURAL, Policy
from objmeta.policy.problems import problems_in
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.status import Status
from objmeta.policy.text import printable
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import AbsentCredentialsError, SpecError, TransientError

REQUEST_ANNOTATION = "reconcile.objmeta.dev/requestedAt"

log = logging.getLogger(__name__)


class SecretUnavailableError(AbsentCredentialsError):
    """A Secret is missing, forbidden or malformed."""


def policies_path(namespace: str | None) -> str:
    """Returns the API path of the policies in a namespace, or in all namespaces for None."""
    return f"/apis/{API_VERSION}/" + (f"namespaces/{namespace}/" if namespace else "") + PLURAL


@dataclass(frozen=True)
class Resource:
    """One policy as it was read from the API server. Its spec is not validated until `parse`."""

    namespace: str
    name: str
    uid: str
    generation: int
    created: str
    request: str | None  # the value of REQUEST_ANNOTATION
    is_being_deleted: bool
    spec: Json = field(repr=False)
    status: Status = field(repr=False)

    @classmethod
    def of(cls, body: Json) -> "Resource":
        metadata = body["metadata"]
        spec = body.get("spec") or {}
        status, unreadable = read_status(body.get("status") or {}, spec, time.time())
        if unreadable:
            log.warning(
                "these parts of the status cannot be read, and are not trusted: %s",
                printable(", ".join(unreadable), 1024),
                extra={"policy": f"{metadata['namespace']}/{metadata['name']}"},
            )
        return cls(
            metadata["namespace"],
            metadata["name"],
            metadata["uid"],
            metadata["generation"],
            metadata["creationTimestamp"],
            (metadata.get("annotations") or {}).get(REQUEST_ANNOTATION),
            "deletionTimestamp" in metadata,
            spec,
            status,
        )

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def path(self) -> str:
        return f"{policies_path(self.namespace)}/{self.name}"

    @property
    def rank(self) -> tuple[str, ...]:
        """A sort key that puts older policies first."""
        return self.created, self.namespace, self.name

    @property
    def reference(self) -> Json:
        """The fields by which another Kubernetes object refers to this policy."""
        return {"apiVersion": API_VERSION, "kind": KIND, "name": self.name, "uid": self.uid}

    def parse(self) -> Policy:
        """Returns the policy. Raises SpecError for what the CRD's schema could not refuse."""
        metadata = {"name": self.name, "namespace": self.namespace}
        document = {
            "apiVersion": API_VERSION,
            "kind": KIND,
            "metadata": metadata,
            "spec": self.spec,
        }
        try:
            policy = Policy.model_validate(document)
        except ValidationError as error:
            raise SpecError("InvalidPolicy", "; ".join(map(str, problems_in(error)[:5]))) from None
        if not (policy.spec.bucket.secret_ref or policy.spec.bucket.identity):
            raise SpecError(
                "InvalidPolicy",
                "spec.bucket.secretRef: is missing; the operator lends no credentials, "
                "so give that or bucket.identity",
            )
        if columns := Rulebook(policy.spec).columns:
            message = (
                f"spec.rules: $({min(columns)}) needs a table, which only the CLI can be given"
            )
            raise SpecError("InvalidPolicy", message)
        return policy


class SupersededError(Exception):
    """The policy is gone, or has moved on to another generation."""

    def __init__(self, successor: Resource | None) -> None:
        self.successor = successor


async def policies_in(kube: Kube, namespace: str | None) -> list[Resource]:
    resources: list[Resource] = []
    query = {"limit": "100"}
    while True:
        page = await kube.get(policies_path(namespace), **query)
        resources += map(Resource.of, page["items"])
        if not (token := page["metadata"].get("continue")):
            return resources
        query["continue"] = token


def secret_path(policy: Policy) -> str:
    """Returns the API path of the bucket's Secret. The policy must have a secretRef."""
    reference = policy.spec.bucket.secret_ref
    assert reference
    return path_of_secret(str(policy.metadata.namespace), reference.name)


def path_of_secret(namespace: str, name: str) -> str:
    return f"/api/v1/namespaces/{namespace}/secrets/{name}"


async def read_credentials(kube: Kube, policy: Policy) -> Credentials:
    """Reads the bucket's Secret, from the policy's own namespace and nowhere else."""
    assert policy.metadata.namespace
    assert policy.spec.bucket.secret_ref
    return await read_secret(kube, policy.metadata.namespace, policy.spec.bucket.secret_ref.name)


async def read_secret(kube: Kube, namespace: str, name: str) -> Credentials:
    """Reads a Secret. Raises TransientError if a retry may help, or SecretUnavailableError."""
    try:
        secret = await kube.find(path_of_secret(namespace, name))
        if secret is not None:
            return Credentials(decode_secret(secret), f"the Secret {name}")
    except (KubeError, MalformedSecretError) as error:
        is_transient = isinstance(error, KubeError) and error.is_transient
        kind = TransientError if is_transient else SecretUnavailableError
        raise kind("SecretUnreadable", f"cannot read the Secret {name}: {error}") from None
    raise SecretUnavailableError(
        "SecretNotFound", f"there is no Secret {name} in this namespace; create it"
    )


async def post_event(
    kube: Kube, resource: Resource, reason: str, message: str, *, warning: bool
) -> None:
    """Posts and logs an Event for the policy. A failure to post it is only logged."""
    message = printable(message, 1024)
    level = logging.WARNING if warning else logging.INFO
    log.log(level, "%s: %s", reason, message, extra={"policy": str(resource)})
    now = units.rfc_3339(time.time())
    event = {
        "apiVersion": "v1",
        "kind": "Event",
        "metadata": {
            "name": f"{resource.name[:200].rstrip('.-')}.{time.time_ns():x}",
            "namespace": resource.namespace,
        },
        "involvedObject": resource.reference | {"namespace": resource.namespace},
        "type": "Warning" if warning else "Normal",
        "reason": reason,
        "message": message,
        "source": {"component": "objmeta"},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
    try:
        await kube.create(f"/api/v1/namespaces/{resource.namespace}/events", event)
    except KubeError as error:
        log.warning("cannot post an event: %s", error, extra={"policy": str(resource)})
