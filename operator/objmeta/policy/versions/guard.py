"""Generates the admission policies that keep a rollback from dropping a field that is in use.

`python -m objmeta.policy.versions.guard`. They compare what is there with what is to replace it,
so they need no change when a field is added.
"""

import json

from objmeta.policy.crd import ADDED_FIELDS, CRD_NAME, as_yaml
from objmeta.policy.models import GROUP
from objmeta.policy.versions import Schema
from objmeta.policy.versions.released import ADDED_IN_SECOND_RELEASE, SECOND_VERSION

# `objmeta allow-rollback` puts these two annotations on the CRD and the operator's Deployment.
IN_USE = f"{GROUP}/fields-in-use"
ALLOWED_UNTIL = f"{GROUP}/rollback-allowed-until"
OPERATOR_LABELS = {"app.kubernetes.io/name": "objmeta"}
# How many levels of a spec's fields are compared. CEL has no recursion, so each is written out.
DEPTH = 6

_ANNOTATIONS = "oldObject.metadata.?annotations.orValue({})"
# CEL has no clock, but the API server has just put its time on the fields that are changing.
_IS_ALLOWED = (
    f"'{IN_USE}' in {_ANNOTATIONS} && '{ALLOWED_UNTIL}' in {_ANNOTATIONS} && "
    "object.metadata.?managedFields.orValue([]).all(entry, !has(entry.time) || "
    f"timestamp(entry.time) <= timestamp({_ANNOTATIONS}['{ALLOWED_UNTIL}']))"
)
_IN_USE = f"variables.dropped.filter(field, field in {_ANNOTATIONS}['{IN_USE}'].split(' '))"
_MESSAGE = (
    "variables.isAllowed ? 'policies use ' + variables.inUse.join(', ') + ', which this version "
    "of objmeta lacks, so they would select more than they should. Take these fields out of the "
    "policies that `objmeta allow-rollback` names, or delete those, and run it again.' : "
    "'this version of objmeta lacks ' + variables.dropped.join(', ') + '. Run `objmeta "
    "allow-rollback`, which checks that no policy needs them, and try again within ten minutes.'"
)


def _dropped_below(old: str, new: str, path: str, depth: int) -> str:
    """Returns CEL for the fields that schema `old` has and `new` lacks, each followed by a space.

    `[x].map(v, ...)[0]` is CEL's way to give a value a name.
    """
    was = f"was{depth}"
    now = f"now{depth}"
    name = f"name{depth}"
    children = "[(has({0}.items) ? {0}.items : {0}).?properties.orValue({{}})]".format
    deeper = "''"
    if depth < DEPTH:
        deeper = _dropped_below(
            f"{was}[{name}]", f"{now}[{name}]", f"{path} + {name} + '.'", depth + 1
        )
    each = f"{was}.map({name}, {name} in {now} ? {deeper} : {path} + {name} + ' ').join('')"
    return f"{children(old)}.map({was}, {children(new)}.map({now}, {each})[0])[0]"


def _dropped_from_crd() -> str:
    """Returns CEL for the list of spec fields that an update of the CRD would drop."""
    spec = "{}.schema.openAPIV3Schema.?properties.?spec.orValue({{}})".format
    fields = _dropped_below(spec("old"), spec("new"), "''", 1)
    return (
        "oldObject.spec.versions.map(old, object.spec.versions.filter(new, new.name == old.name)"
        f".map(new, {fields}).join('')).join('').split(' ').filter(field, field != '')"
    )


def _dropped_from_operator() -> str:
    """Returns CEL for the spec fields that an update of the operator's Deployment would drop.

    Guarding the CRD is not enough, since Helm goes on after a refusal. An older operator could then
    stall a policy that uses a newer field, and let the policies that it outranks run.
    """
    second = json.dumps(" ".join(sorted(ADDED_IN_SECOND_RELEASE)))

    def added(deployment: str) -> str:
        pod = f"{deployment}.spec.template.metadata"
        version = f"{pod}.?labels[?'app.kubernetes.io/version'].orValue('')"
        unlisted = f"{version} == '{SECOND_VERSION}' ? {second} : ''"
        return f"{pod}.?annotations[?'{ADDED_FIELDS}'].orValue({unlisted}).split(' ')"

    return f"{added('oldObject')}.filter(field, field != '' && !(field in {added('object')}))"


def _guard(name: str, constraints: Schema, dropped: str) -> list[Schema]:
    """Returns an admission policy and its binding. `dropped` is CEL for the fields at stake."""
    common = {"apiVersion": "admissionregistration.k8s.io/v1", "metadata": {"name": name}}
    variables = {"dropped": dropped, "isAllowed": _IS_ALLOWED, "inUse": _IN_USE}
    validation = {
        "expression": "variables.dropped == [] || variables.isAllowed && variables.inUse == []",
        "messageExpression": _MESSAGE,
    }
    policy = {
        "matchConstraints": constraints,
        "variables": [{"name": name, "expression": text} for name, text in variables.items()],
        "validations": [validation],
    }
    binding = {"policyName": name, "validationActions": ["Deny"]}
    return [
        common | {"kind": "ValidatingAdmissionPolicy", "spec": policy},
        common | {"kind": "ValidatingAdmissionPolicyBinding", "spec": binding},
    ]


def _updates_of(group: str, resource: str, **more: list[str]) -> Schema:
    rule = {"apiGroups": [group], "apiVersions": ["v1"], "resources": [resource]}
    return {"resourceRules": [rule | {"operations": ["UPDATE"]} | more]}


def render() -> str:
    crd = _updates_of("apiextensions.k8s.io", "customresourcedefinitions", resourceNames=[CRD_NAME])
    operator = _updates_of("apps", "deployments")
    operator["objectSelector"] = {"matchLabels": OPERATOR_LABELS}
    items = [
        *_guard(f"crd-rollback.{GROUP}", crd, _dropped_from_crd()),
        *_guard(f"operator-rollback.{GROUP}", operator, _dropped_from_operator()),
    ]
    return as_yaml({"apiVersion": "v1", "kind": "List", "items": items})


if __name__ == "__main__":
    print(render(), end="")
