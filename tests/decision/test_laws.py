"""Seeded cases of the decision alone, judged by an oracle that shares no code with it.

OBJMETA_CASES=FIRST:LAST chooses other seeds.
"""

import os
from collections import Counter

import pytest

from objmeta.policy.decision import decide, needs_content
from objmeta.policy.models import Spec
from objmeta.policy.rulebook import Rulebook
from tests.decision.cases import draw_case
from tests.decision.oracle import Answer, Judge
from tests.support.policy_table import S3
from tests.support.rules import NOW

SEEDS = range(*map(int, os.environ.get("OBJMETA_CASES", "0:400").split(":")))
BATCH = 400
# A batch that lacked one of these would not put the laws to the test.
EXERCISED = (
    *("a source is removed", "2 calls", "a plain move", "an invalid value"),
    *("the highest sets a constant", "Conflict", "WouldLoseValue", "InvalidValue", "Unstable"),
)


def decider(case):
    """Decides as a pass does: it has the first bytes only if it asks for them."""
    specs = [Spec.model_validate({"bucket": S3, **each.as_yaml()}) for each in case.policies]
    intents = [Rulebook(spec).intent(case.key, 1) for spec in specs]

    def answer(position, fields):
        policies = intents[position], intents[:position]
        if needs_content(fields, *policies, NOW):
            fields = fields | case.content
        decision = decide(fields, *policies, NOW)
        calls = [{name: value for name, _, value in call} for call in decision.calls]
        reason = decision.objections[0].reason if decision.objections else None
        return Answer(calls, not (decision.changes or reason), reason)

    return answer


@pytest.mark.parametrize("first", SEEDS[::BATCH])
def test_no_law_is_broken(first):
    broken, seen = {}, Counter()
    for seed in range(first, first + BATCH):
        case = draw_case(seed)
        judge = Judge(case, decider(case))
        if laws := judge.judge():
            broken[seed] = laws, case
        seen += judge.seen
    assert not broken
    assert [name for name in EXERCISED if not seen[name]] == []


@pytest.mark.parametrize("seed", [100473, 101854, 105444, 127113, 168612, 173328, 179559])
def test_no_law_is_broken_in_a_rare_case(seed):
    case = draw_case(seed)
    assert not Judge(case, decider(case)).judge()
