"""Matches policies with their sections of a saved plan. It is pure."""

import hashlib
import json
from collections.abc import Sequence
from typing import NamedTuple

from objmeta.engine.records import is_name_of
from objmeta.policy.models import Policy, Spec


class PlanError(Exception):
    """A saved plan cannot be read, or was not made for the policies that are given."""


class PlanSection(NamedTuple):
    """What a plan records of one policy, so that it is applied only as it was planned."""

    policy: str
    bucket: str
    location: str
    rules: str  # the result of `digest_of_rules`
    objects: int  # the number of planned edits


def digest_of_rules(spec: Spec) -> str:
    """Returns a hash of the parts of a spec that decide what is written.

    Defaults are left out, so that neither an API server's nor a later release's make a difference.
    """
    deciding = spec.model_dump(
        mode="json",
        by_alias=True,
        include={"selector", "rules", "directive"},
        exclude_defaults=True,
    )
    if spec.read_content:
        deciding["readContent"] = True
    return hashlib.sha256(json.dumps(deciding, sort_keys=True).encode()).hexdigest()


def parts_for(
    policies: Sequence[Policy], parts: Sequence[PlanSection], source: str
) -> dict[str, PlanSection]:
    """Returns each policy's section of the plan, by the policy's name.

    Raises PlanError unless the policies are exactly those of the plan.
    """
    left = list(parts)
    found = {}
    # An exact name goes first, since one without a namespace matches any.
    for policy in sorted(policies, key=lambda p: all(p.name != part.policy for part in parts)):
        fitting = [part for part in left if part.policy == policy.name] or [
            part for part in left if is_name_of(part.policy, policy)
        ]
        if len(fitting) != 1:
            names = ", ".join(part.policy for part in parts)
            raise PlanError(
                f"{source}: is a plan for {names}, not for {policy.name}; "
                "give -f the policies that were planned, or plan again"
            )
        found[policy.name] = part = fitting[0]
        left.remove(part)
        if part.bucket != policy.spec.bucket.name:
            raise other_bucket(source, policy, part.bucket, policy.spec.bucket.name)
        if part.rules != digest_of_rules(policy.spec):
            raise PlanError(
                f"{source}: the rules, selector or directive of {policy.name} are not those that "
                "were planned; plan again"
            )
    if left:
        raise PlanError(f"{source}: is also a plan for {left[0].policy}; add it with -f")
    return found


def other_bucket(source: str, policy: Policy, planned: str, actual: str) -> PlanError:
    """Returns the error for a policy that leads to another bucket than the planned one."""
    return PlanError(
        f"{source}: is a plan for the bucket {planned}, but {policy.name} leads to {actual}; "
        "plan again"
    )
