"""Manifests as dictionaries."""

CACHED = {"set": {"cacheControl": "max-age=60"}}


def policy(bucket, *rules, name="test", namespace=None, **spec):
    return {
        "apiVersion": "objmeta.dev/v1alpha1",
        "kind": "ObjectMetadataPolicy",
        "metadata": {"name": name} | ({"namespace": namespace} if namespace else {}),
        "spec": {"bucket": bucket, "rules": list(rules) or [CACHED], **spec},
    }


def secret(values, name="keys", namespace=None):
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": name} | ({"namespace": namespace} if namespace else {}),
        "stringData": dict(values),
    }


def condition(resource, kind):
    """Empty if the resource has no such condition."""
    conditions = resource.get("status", {}).get("conditions", [])
    return next((each for each in conditions if each["type"] == kind), {})


def counts(selected=None, **outcomes):
    """A status' `objects`, with the zeros and the sum filled in."""
    zeros = dict.fromkeys(("inSync", "corrected", "drifted", "skipped", "failed"), 0)
    return {"selected": selected or sum(outcomes.values()), **zeros, **outcomes}
