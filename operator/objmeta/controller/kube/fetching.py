"""Fetches a policy, its Secrets and the policies that outrank it from a cluster, for the CLI."""

import os
from collections.abc import Callable
from contextlib import aclosing, suppress
from pathlib import Path
from urllib.parse import quote

from kubernetes.aio import config

from objmeta.controller.kube import Kube, KubeError, log_in
from objmeta.controller.reconciler.planning import migrate_status
from objmeta.controller.resource import (
    Resource,
    path_of_secret,
    policies_in,
    policies_path,
    secret_path,
)
from objmeta.policy.manifests import MalformedSecretError, Manifests, decode_secret
from objmeta.policy.models import Policy
from objmeta.policy.precedence import by_precedence
from objmeta.stores.errors import SpecError

_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")


class FetchError(Exception):
    """The policy or its Secret cannot be fetched. The message is for the user."""


async def fetch_manifests(
    name: str, namespace: str | None, context: str | None, on_note: Callable[[str], None]
) -> Manifests:
    """Fetches the named policy and all that it needs, with the caller's own rights."""
    try:
        async with aclosing(Kube(await log_in(context), context=context)) as kube:
            namespace = namespace or _default_namespace(context)
            body = await kube.find(f"{policies_path(namespace)}/{quote(name)}")
            if body is None:
                raise FetchError(
                    f"there is no policy {name} in the namespace {namespace}; check -n"
                )
            resource = Resource.of(body)
            policy = resource.parse()
            manifests = Manifests([policy], is_from_cluster=True)
            if reference := policy.spec.bucket.secret_ref:
                manifests.secrets[namespace, reference.name] = await _secret(kube, policy)
            cdns = policy.spec.cdn or ()
            for secret in {cdn.secret_ref.name for cdn in cdns if cdn.secret_ref}:
                # A CDN's Secret may be unreadable, as only a purge needs it.
                with suppress(KubeError, MalformedSecretError):
                    path = path_of_secret(namespace, secret)
                    manifests.secrets[namespace, secret] = decode_secret(await kube.get(path))
            listed = await _visible_policies(kube, namespace, on_note)
            manifests.elders = _higher_policies(resource, policy, listed)
            return manifests
    except (KubeError, SpecError) as error:
        raise FetchError(f"cannot get the policy {name}: {error}") from None


def _default_namespace(context: str | None) -> str:
    kubeconfig = os.environ.get("KUBECONFIG")
    if not (kubeconfig or context) and "KUBERNETES_SERVICE_HOST" in os.environ:
        return _POD_NAMESPACE.read_text().strip()
    contexts, current = config.list_kube_config_contexts(kubeconfig)  # type: ignore[no-untyped-call]
    chosen = next((each for each in contexts if each["name"] == context), current)
    return str(chosen["context"].get("namespace") or "default")


async def _secret(kube: Kube, policy: Policy) -> dict[str, str]:
    """Reads the bucket's Secret.

    The caller's environment never stands in for it, because somebody else has chosen where the keys
    are sent.
    """
    try:
        return decode_secret(await kube.get(secret_path(policy)))
    except (KubeError, MalformedSecretError) as error:
        raise FetchError(
            f"cannot read the Secret of {policy.name}: {error}; to use credentials of your own, "
            "give the policy with -f"
        ) from None


async def _visible_policies(
    kube: Kube, namespace: str, on_note: Callable[[str], None]
) -> list[Resource]:
    """Lists the policies of all namespaces, or if that is forbidden, of this one, or none."""
    for scope in (None, namespace):
        try:
            return await policies_in(kube, scope)
        except KubeError as error:
            if error.status != 403:
                raise
            where = "this namespace" if scope else "other namespaces"
            on_note(f"you may not list the policies of {where}, so conflicts with them do not show")
    return []


def _higher_policies(
    own: Resource, policy: Policy, listed: list[Resource]
) -> list[tuple[Policy, str | None]]:
    """Returns the writing policies that outrank this one on a bucket of the same name.

    Each comes with the bucket's location as its status records it.
    """
    ranked = [(own, policy)]
    for resource in listed:
        with suppress(SpecError):
            if resource.uid != own.uid and not resource.is_being_deleted:
                ranked.append((resource, resource.parse()))
    ranked = by_precedence(sorted(ranked, key=lambda pair: pair[0].rank), lambda pair: pair[1])
    higher = []
    for resource, other in ranked[: [pair[0] for pair in ranked].index(own)]:
        schedule = migrate_status(resource.status, other.spec, resource.generation).schedule
        is_rival = other.spec.writes and other.spec.bucket.name == policy.spec.bucket.name
        if is_rival and schedule and schedule.counts_in_conflicts:
            higher.append((other, schedule.location))
    return higher
