import pytest

from objmeta.policy.crd import policy_schema
from objmeta.policy.versions import fields_in_use, fields_of, guard
from objmeta.policy.versions.released import ADDED_IN_SECOND_RELEASE, IN_FIRST_RELEASE
from tests.support.cli import ROOT
from tests.support.releases import released_fields

SPEC = policy_schema()["properties"]["spec"]


def test_the_lists_are_those_of_the_released_charts_and_no_field_has_gone():
    assert released_fields("0.1.0") == IN_FIRST_RELEASE
    assert released_fields("0.2.0") == IN_FIRST_RELEASE | ADDED_IN_SECOND_RELEASE
    assert released_fields("0.2.0") <= released_fields("0.3.0") <= set(fields_of(SPEC))


def test_the_chart_has_the_current_guard_which_reaches_every_field():
    assert (ROOT / "charts/objmeta/files/guard.yaml").read_text() == guard.render()
    assert max(field.count(".") for field in fields_of(SPEC)) < guard.DEPTH


def test_no_later_field_has_a_default_that_would_stall_an_older_operator():
    def defaulted(schema, path=""):
        for name, child in schema.get("items", schema).get("properties", {}).items():
            yield from [path + name] * ("default" in child)
            yield from defaulted(child, f"{path}{name}.")

    assert set(defaulted(SPEC)) <= released_fields("0.2.0")


@pytest.mark.parametrize(
    ("spec", "used"),
    [
        ({"priority": 0, "rehearse": True, "limits": {}}, ""),
        ({"priority": -1, "rehearse": False}, "priority rehearse"),
        ({"limits": {"maxChanges": 0}}, "limits limits.maxChanges"),
        ({"rules": [{}, {"match": {"unless": {"a": ""}}}]}, "rules rules.match rules.match.unless"),
    ],
)
def test_a_field_at_its_default_is_not_in_use(spec, used):
    assert set(fields_in_use(spec, SPEC)) == set(used.split())
