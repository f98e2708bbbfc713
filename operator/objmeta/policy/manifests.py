"""Finds the policies and Secrets in files' contents, and says where each problem lies."""

import base64
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from objmeta.policy.checks import Path
from objmeta.policy.documents import Node, UnreadableFileError, read_documents
from objmeta.policy.fields import to_text
from objmeta.policy.models import GROUP, KIND, Policy, SecretRef
from objmeta.policy.precedence import by_precedence
from objmeta.policy.problems import Problem, problems_in


class InvalidManifestsError(Exception):
    """The manifests cannot be used. `messages` has one entry for each problem."""

    def __init__(self, messages: list[str]) -> None:
        super().__init__("\n".join(messages))
        self.messages = messages


@dataclass
class Manifests:
    """The policies to run, and the decoded Secrets by namespace and name."""

    policies: list[Policy] = field(default_factory=list)
    secrets: dict[tuple[str | None, str], dict[str, str]] = field(default_factory=dict, repr=False)
    # Other policies of a cluster that outrank these, highest first, with their buckets' locations.
    elders: list[tuple[Policy, str | None]] = field(default_factory=list)
    # Whether the policies came from a cluster, where somebody else may have chosen the endpoint.
    is_from_cluster: bool = False

    def secret_for(
        self, policy: Policy, reference: SecretRef | None = None
    ) -> dict[str, str] | None:
        """The Secret that the policy names. A missing namespace matches any, as with kubectl -n."""
        if not (reference := reference or policy.spec.bucket.secret_ref):
            return None
        ours = policy.metadata.namespace
        if (exact := self.secrets.get((ours, reference.name))) is not None:
            return exact
        fitting = [
            data
            for (namespace, name), data in self.secrets.items()
            if name == reference.name and None in (namespace, ours)
        ]
        if len(fitting) > 1:
            raise InvalidManifestsError(
                [f"{policy.name}: several Secrets fit secretRef; give the policy a namespace"]
            )
        return fitting[0] if fitting else None


def load_manifests(files: Iterable[tuple[str, bytes]]) -> Manifests:
    """Reads (name, content) pairs, or raises InvalidManifestsError with every problem in them.

    The policies are returned in order of precedence. Those without a creationTimestamp count as the
    youngest, in the order in which they were given.
    """
    manifests = Manifests()
    messages: list[str] = []
    for source, content in files:
        try:
            resources = [item for node in read_documents(content) for item in _resources(node)]
        except UnreadableFileError as error:
            messages.append(f"{source}:{error.line}: {error}")
            continue
        for node in resources:
            messages += (
                f"{source}:{line}: {problem}" for line, problem in _add_resource(node, manifests)
            )
    if messages:
        raise InvalidManifestsError(messages)
    manifests.policies.sort(key=lambda policy: policy.metadata.creation_timestamp or "~")
    manifests.policies = by_precedence(manifests.policies, lambda policy: policy)
    return manifests


class MalformedSecretError(Exception):
    """A Secret cannot be decoded. The message names one of its keys, and never a value."""

    def __init__(self, path: Path, message: str) -> None:
        self.problem = Problem(path, message)
        super().__init__(str(self.problem))


def decode_secret(secret: Mapping[str, Any]) -> dict[str, str]:
    values = {}
    for section in ("data", "stringData"):
        entries = secret.get(section) or {}
        if not isinstance(entries, dict):
            raise MalformedSecretError((section,), "must be a map of `key: value` pairs")
        for key, value in entries.items():
            if not isinstance(value, str):
                raise MalformedSecretError((section, key), "is not text; put it in quotes")
            values[key] = _from_base64(key, value) if section == "data" else value
    return values


def _from_base64(key: str, value: str) -> str:
    try:
        return to_text(base64.b64decode("".join(value.split()), validate=True))
    except ValueError:
        raise MalformedSecretError(("data", key), "is not base64; use stringData") from None


def _resources(node: Node) -> Iterator[Node]:
    """Yields the resources in a document, unwrapping plain lists and Kubernetes Lists."""
    if isinstance(node.value, list):
        for item in node.children.values():
            yield from _resources(item)
    elif isinstance(node.value, dict):
        if str(node.value.get("kind")).endswith("List") and "items" in node.children:
            yield from _resources(node.children["items"])
        else:
            yield node


def _add_resource(node: Node, manifests: Manifests) -> Iterator[tuple[int, Problem]]:
    """Adds a policy or a Secret to `manifests`, and yields each problem with its line."""
    resource = node.value
    kind = str(resource.get("kind"))
    api_version = str(resource.get("apiVersion"))
    is_policy = kind.lower() == KIND.lower() or api_version.startswith(f"{GROUP}/")
    # A policy in which the key `kind` is misspelt must not be skipped as another tool's document.
    is_policy |= "kind" not in resource and KIND in resource.values()
    if not is_policy and kind != "Secret":
        return
    for path, line in node.duplicates():
        yield (
            line,
            Problem(
                path,
                f"repeats the key of line {node.line_of(path)}; keep one, or add a --- line",
            ),
        )
    for problem in (_add_policy if is_policy else _add_secret)(resource, manifests):
        yield node.line_of(problem.path), problem


def _add_policy(resource: dict[str, Any], manifests: Manifests) -> list[Problem]:
    try:
        policy = Policy.model_validate(resource)
    except ValidationError as error:
        return problems_in(error)
    namesake = next((other for other in manifests.policies if other.name == policy.name), None)
    if namesake is None:
        manifests.policies.append(policy)
    elif namesake != policy:
        return [Problem(("metadata", "name"), "another policy has this name; rename one")]
    return []


def _add_secret(resource: dict[str, Any], manifests: Manifests) -> list[Problem]:
    metadata = resource.get("metadata")
    if not isinstance(metadata, dict) or "name" not in metadata:
        return []
    namespace = metadata.get("namespace")
    identity = (str(namespace) if namespace else None, str(metadata["name"]))
    # A Secret that SOPS has encrypted, as in GitOps repositories, is skipped, so that the
    # credentials come from the environment.
    if "sops" not in resource:
        try:
            manifests.secrets[identity] = decode_secret(resource)
        except MalformedSecretError as error:
            return [error.problem]
    return []
