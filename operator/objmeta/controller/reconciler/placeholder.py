"""Makes the claim that keeps a policy's fields from its rivals while its spec is invalid.

The cause may be a slip in an edit, or an operator that is older than the policy. This module does
no I/O.
"""

from contextlib import suppress
from dataclasses import replace

from objmeta.controller.kube import Json
from objmeta.controller.resource import Resource
from objmeta.engine.claims import Claim
from objmeta.policy.models import Bucket, Policy
from objmeta.policy.status import Schedule, Status
from objmeta.stores.errors import SpecError

_PLACEHOLDER_VALUE = (
    "x-objmeta/unknown"  # No rival wants this value, so every rival conflicts with it.
)


def placeholder_claim(resource: Resource, status: Status) -> Claim | None:
    """Makes a claim that disputes every field that the rules name, on every key under the prefix.

    Returns None if too little of the spec is valid, or if the status does not show that the policy
    owned its fields in this bucket.
    """
    spec = resource.spec
    known = {field.alias for field in Bucket.model_fields.values()}
    outline: Json = {
        name: spec[name] for name in ("priority", "mode", "suspend", "directive") if name in spec
    }
    outline["bucket"] = {name: v for name, v in spec.get("bucket", {}).items() if name in known}
    if prefix := spec.get("selector", {}).get("prefix"):
        outline["selector"] = {"prefix": prefix}
    named = {
        field.partition(".")[0]
        for rule in spec.get("rules", ())
        for field in (*rule.get("set", ()), *rule.get("remove", ()))
    }
    rules: list[Json] = []
    policy: Policy | None = None
    for field in sorted(named):
        # A field that cannot have the placeholder value is claimed by a rule that removes it.
        for rule in ({"set": {field: _PLACEHOLDER_VALUE}}, {"remove": [field]}):
            with suppress(SpecError):
                policy = replace(resource, spec=outline | {"rules": [*rules, rule]}).parse()
                rules.append(rule)
                break
    schedule = status.schedule or Schedule()
    if not (
        policy and schedule.counts_in_conflicts and schedule.bucket == policy.spec.bucket_digest
    ):
        return None
    claim = Claim(policy, resource.rank, schedule.location)
    claim.decide(holds=True)
    return claim
