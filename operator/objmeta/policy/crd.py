"""Generates the CustomResourceDefinition from the models: `python -m objmeta.policy.crd`."""

from functools import cache
from typing import Any

import yaml
from pydantic import BaseModel

from objmeta.policy.models import GROUP, KIND, PLURAL, VERSION, Policy, Spec
from objmeta.policy.status import Status
from objmeta.policy.versions import fields_of
from objmeta.policy.versions.released import IN_FIRST_RELEASE

CRD_NAME = f"{PLURAL}.{GROUP}"
# This annotation lists the spec's fields that the first release lacked. The chart puts it on the
# operator's pods too.
ADDED_FIELDS = f"{GROUP}/added-fields"

Schema = dict[str, Any]


def _condition(kind: str, field: str) -> str:
    return f'.status.conditions[?(@.type=="{kind}")].{field}'


# Name, type, path, and whether it takes `-o wide` to see it.
_COLUMNS = [
    ("Provider", "string", ".spec.bucket.provider", True),
    ("Bucket", "string", ".spec.bucket.name", False),
    ("Mode", "string", ".spec.mode", False),
    ("Suspended", "boolean", ".spec.suspend", True),
    ("Ready", "string", _condition("Ready", "status"), False),
    ("InSync", "string", _condition("InSync", "status"), False),
    ("Served", "string", _condition("Served", "status"), True),
    ("Objects", "integer", ".status.objects.selected", True),
    ("Last-Pass", "date", ".status.lastPassTime", True),
    ("Age", "date", ".metadata.creationTimestamp", False),
    ("Status", "string", _condition("Ready", "message"), False),
]


def _structural(node: Schema, definitions: Schema, *, defaults: bool) -> Schema:
    """Rewrites pydantic's JSON Schema into the subset that the API server accepts."""
    node = dict(node)
    if "anyOf" in node:  # Only `X | None` makes one; for Kubernetes, None is an absent field.
        (present,) = (option for option in node.pop("anyOf") if option != {"type": "null"})
        node = present | node
    if "$ref" in node:
        node = definitions[node.pop("$ref").rpartition("/")[2]] | node
    node.pop("title", None)
    if not defaults or node.get("default") is None:
        node.pop("default", None)
    if isinstance(node.get("default"), dict):
        node["default"] = {}  # The server fills in the fields' own defaults.
    if "description" in node:
        node["description"] = " ".join(node["description"].split())
    if node.get("additionalProperties") is False:
        del node["additionalProperties"]
    for key in ("items", "additionalProperties"):
        if key in node:
            node[key] = _structural(node[key], definitions, defaults=defaults)
    if "properties" in node:
        node["properties"] = {
            name: _structural(child, definitions, defaults=defaults)
            for name, child in node["properties"].items()
        }
    return dict(sorted(node.items()))


def _schema_of(model: type[BaseModel], *, defaults: bool) -> Schema:
    schema = model.model_json_schema()
    return _structural(schema, schema.pop("$defs"), defaults=defaults)


@cache
def policy_schema() -> Schema:
    spec = {"description": "The declared metadata."} | _schema_of(Spec, defaults=True)
    status = {"description": "What the operator has verified."} | _schema_of(Status, defaults=False)
    # Without this, kstatus calls a policy that no operator has seen yet Current.
    status["default"] = {"observedGeneration": -1}
    return {
        "description": Policy.__doc__,
        "type": "object",
        "required": ["spec"],
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object"},
            "spec": spec,
            "status": status,
        },
    }


def render() -> str:
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [
            {"name": name, "type": kind, "jsonPath": path, "priority": int(wide)}
            for name, kind, path, wide in _COLUMNS
        ],
        "schema": {"openAPIV3Schema": policy_schema()},
    }
    added = set(fields_of(policy_schema()["properties"]["spec"])) - IN_FIRST_RELEASE
    definition = {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": CRD_NAME, "annotations": {ADDED_FIELDS: " ".join(sorted(added))}},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": {
                "kind": KIND,
                "plural": PLURAL,
                "singular": KIND.lower(),
                "shortNames": ["omp"],
            },
            "versions": [version],
        },
    }
    return as_yaml(definition)


def as_yaml(generated: Schema) -> str:
    text = yaml.dump(generated, Dumper=_WithoutAnchors, sort_keys=False, width=100)
    return "# Generated from operator/objmeta/policy by `make generate`. Do not edit.\n" + text


# This dumper writes a repeated value out in full, instead of as a YAML alias.
class _WithoutAnchors(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


if __name__ == "__main__":
    print(render(), end="")
