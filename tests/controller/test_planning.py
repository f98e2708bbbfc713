"""What to do next, from the spec, the status and the clock."""

import json

import pytest

from objmeta.controller.reconciler.planning import (
    Action,
    ReconcileInputs,
    Step,
    migrate_status,
    next_step,
)
from objmeta.engine.allowance import ChangeBudget
from objmeta.engine.claims.claim_state import AccessResult, ClaimState
from objmeta.policy import units
from objmeta.policy.models import Spec
from objmeta.policy.status import Status
from tests.support import policy_table
from tests.support.cli import ROOT

NOW, HOUR = 1_800_000_000, 3600
WAIT, ROUTINE, FULL, RESUME = Action.WAIT, Action.ROUTINE, Action.FULL, Action.RESUME


def spec_of(*rules, **more):
    return Spec.model_validate(
        policy_table.spec(*rules, **{"interval": "1h", "limits": {"maxChanges": 5}} | more)
    )


def condition(kind, reason):
    common = {"status": "True", "message": "", "lastTransitionTime": units.rfc_3339(NOW)}
    return {"conditions": [{"type": kind, "reason": reason, **common}]}


SPEC = spec_of()
EDITED = spec_of(interval="2h", priority=1)
OTHER_RULES = spec_of({"remove": ["expires"]})
SETTLED = {
    "basis": SPEC.basis,
    "isSurveyed": True,
    "passEndedAt": NOW - 60,
    "triedAt": NOW - 60,
    "secretVersion": "1",
}
FAILED = {"failures": 7, "retryKeys": ["k"]}
LACKED = {"bucket": SPEC.bucket_digest, "secretMissingSince": NOW - 60}
UNDER_WAY = {"progress": {"generation": 1, "checkpoint": "m"}}
JOB = {"progress": {"generation": 1, "job": "j"}}
IN_TURN = Step(WAIT, NOW - 60 + HOUR)
STALLED = condition("Stalled", "FieldLost")

# The spec; what differs in the schedule, in the status and in the cluster; the step.
CASES = {
    "settled": (SPEC, {}, {}, {}, IN_TURN),
    "due": (SPEC, {"passEndedAt": NOW - HOUR}, {}, {}, Step(ROUTINE)),
    "keys just missed": (SPEC, {"missedKeysAt": NOW - 1}, {}, {}, Step(WAIT, NOW + 4)),
    "keys missed": (SPEC, {"missedKeysAt": NOW - 5}, {}, {}, Step(ROUTINE)),
    "and failing": (SPEC, {"missedKeysAt": NOW - 5, "failures": 99}, {}, {}, Step(ROUTINE)),
    "beside a Job": (SPEC, {"missedKeysAt": NOW - 5}, {}, {"is_beside_job": True}, IN_TURN),
    "new": (SPEC, None, {"observedGeneration": -1}, {}, Step(FULL)),
    "requested": (SPEC, {}, {}, {"request": "a"}, Step(FULL, is_requested=True)),
    "other rules": (OTHER_RULES, {}, UNDER_WAY, {"generation": 2}, Step(FULL)),
    "another interval": (EDITED, {}, {}, {"generation": 2}, Step(ROUTINE)),
    "the same, under way": (EDITED, {}, UNDER_WAY, {"generation": 2}, Step(RESUME)),
    "interrupted": (SPEC, {}, UNDER_WAY, {}, Step(RESUME)),
    "and requested": (SPEC, {}, UNDER_WAY, {"request": "a"}, Step(FULL, is_requested=True)),
    "a Job, and requested": (SPEC, {}, JOB, {"request": "a"}, Step(RESUME)),
    "keys to retry": (SPEC, FAILED, {}, {}, IN_TURN),
    "failed, and due": (SPEC, FAILED | {"passEndedAt": 0}, {}, {}, Step(ROUTINE)),
    "failed, new Secret": (SPEC, FAILED, {}, {"secret_version": "2"}, Step(Action.CHECK)),
    "just stopped": (SPEC, {"failures": 7, "passEndedAt": 0}, {}, {}, Step(WAIT, NOW + 68)),
    "stopped a while ago": (SPEC, {"failures": 1}, {}, {}, Step(ROUTINE)),
    "in its first pass": (SPEC, {"failures": 1, "isSurveyed": False}, {}, {}, Step(FULL)),
    "stopped, new Secret": (SPEC, {"failures": 99}, {}, {"secret_version": "2"}, Step(ROUTINE)),
    "new Secret": (SPEC, {}, {}, {"secret_version": "2"}, Step(Action.CHECK)),
    "no Secret": (SPEC, {}, {}, {"secret_version": ""}, Step(Action.CHECK)),
    "no word of it": (SPEC, {}, {}, {"secret_version": None}, IN_TURN),
    "stalled": (SPEC, {"failures": 1}, STALLED, {"secret_version": "2"}, Step(WAIT)),
    "stalled, Secret back": (SPEC, LACKED, STALLED, {"secret_version": "2"}, Step(Action.CHECK)),
    "stalled, Secret tried": (SPEC, LACKED, STALLED, {}, Step(WAIT)),
    "stalled, and edited": (EDITED, {"failures": 1}, STALLED, {"generation": 2}, Step(ROUTINE)),
    "just suspended": (spec_of(suspend=True), {}, {}, {"generation": 2}, Step(Action.SUSPEND)),
    "suspended": (spec_of(suspend=True), {"passEndedAt": 0}, UNDER_WAY, {}, Step(WAIT)),
    "stalled by the first release": (SPEC, None, STALLED, {}, Step(WAIT)),
    "interrupted in the first release": (SPEC, None, UNDER_WAY, {}, Step(RESUME)),
}


@pytest.mark.parametrize("name", CASES)
def test_next_step(name):
    spec, schedule, status, inputs, expected = CASES[name]
    stored = {"observedGeneration": 1, **status}
    stored["schedule"] = None if schedule is None else SETTLED | schedule
    inputs = ReconcileInputs(1, None, "1")._replace(**inputs)
    for _restart in range(2):
        status = migrate_status(Status.model_validate(stored), spec, inputs.generation)
        assert next_step(spec, status, inputs, NOW) == expected
        stored = json.loads(status.model_dump_json(exclude_none=True))


def changes_used(spec, schedule, now):
    budget = ChangeBudget(schedule.changes, pytest.fail)
    budget.follow(spec)
    budget.review(now, is_pass_under_way=True)
    return budget.used


@pytest.mark.parametrize("spec", [SPEC, OTHER_RULES])
@pytest.mark.parametrize(("changed_at", "used"), [(NOW - HOUR + 1, 5), (NOW - HOUR, 2), (None, 5)])
def test_changes_count_for_an_interval_whatever_is_edited(spec, changed_at, used):
    lots = [{"count": 3, "at": changed_at}, {"count": 2, "at": NOW - 1}]
    stored = Status.model_validate({"schedule": SETTLED | {"changes": lots}})
    assert changes_used(spec, migrate_status(stored, spec, 2).schedule, NOW) == used


def test_a_status_that_the_first_release_wrote_keeps_its_time_its_say_and_its_changes():
    written = json.loads((ROOT / "tests/data/policy-9270f10.json").read_text())
    spec, stored = Spec.model_validate(written["spec"]), Status.model_validate(written["status"])
    ended = units.instant(stored.last_pass_time).timestamp()
    status = migrate_status(stored, spec, 1)
    assert status.model_dump(exclude_none=True).items() >= written["status"].items()
    assert (
        changes_used(spec, status.schedule, ended + 1),
        status.schedule.counts_in_conflicts,
    ) == (5, True)
    inputs = ReconcileInputs(1, None, None)
    assert next_step(spec, status, inputs, ended + 1) == Step(WAIT, ended + HOUR)
    assert next_step(spec, status, inputs, ended + HOUR) == Step(FULL)


@pytest.mark.parametrize(
    ("results", "is_active"),
    [
        ("", None),
        ("READ", True),
        ("INCONCLUSIVE", False),
        ("INCONCLUSIVE INCONCLUSIVE READ", True),
        ("INCONCLUSIVE REFUSED INCONCLUSIVE READ", False),
        ("NO_SECRET", False),
        ("READ INCONCLUSIVE INCONCLUSIVE INCONCLUSIVE INCONCLUSIVE", True),
        ("READ REFUSED", False),
        ("READ REFUSED READ", False),
        ("READ REFUSED TRUSTED", True),
        ("READ NO_SECRET NO_SECRET", True),
        ("READ NO_SECRET INCONCLUSIVE NO_SECRET", False),
        ("READ NO_SECRET READ NO_SECRET NO_SECRET", True),
        ("READ NO_SECRET INCONCLUSIVE NO_SECRET READ", True),
        ("READ NO_SECRET INCONCLUSIVE NO_SECRET SECRET_MAY_BE_BACK", None),
        ("READ NO_SECRET INCONCLUSIVE NO_SECRET SECRET_MAY_BE_BACK NO_SECRET", False),
        ("READ REFUSED SECRET_MAY_BE_BACK", False),
    ],
)
def test_whether_a_policy_keeps_its_fields(results, is_active):
    state = ClaimState()
    for number, name in enumerate(results.split()):
        state = state.after(AccessResult[name], NOW + number * 40 * 60)
    assert state.is_active is is_active
