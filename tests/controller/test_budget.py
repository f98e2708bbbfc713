"""maxChanges over a sliding interval, for notified keys that never stop coming."""

import asyncio

from hypothesis import given
from hypothesis import strategies as st

from objmeta.engine.allowance import ChangeBudget
from objmeta.policy.models import Spec
from tests.support import policy_table

LIMIT, INTERVAL = 10, 100
SPEC = Spec.model_validate(policy_table.spec(interval="100s", limits={"maxChanges": LIMIT}))


async def moments_of_writes(steps):
    """Each step is a pause, whether the operator is killed after it, and then a drifted upload."""
    stored, now, moments = [], 0, []

    async def save():
        stored[:] = budget.lots()

    def restart():
        budget = ChangeBudget(list(stored), save)
        budget.follow(SPEC)
        return budget

    budget = restart()
    for pause, is_killed in steps:
        now += pause
        if is_killed:
            budget = restart()
        budget.review(now, is_pass_under_way=False)
        await budget.top_up()
        if budget.can_spend:
            with budget.spending():
                moments.append(now)
        budget.review(now, is_pass_under_way=False)
        assert len(budget.lots()) <= 12
    return moments


@given(st.lists(st.tuples(st.integers(0, 40), st.sampled_from([False] * 9 + [True])), min_size=40))
def test_no_interval_has_more_whatever_is_killed(steps):
    moments = asyncio.run(moments_of_writes(steps))
    assert all(b - a >= INTERVAL for a, b in zip(moments, moments[LIMIT:], strict=False))


async def test_a_steady_stream_within_the_limit_is_never_held_back():
    assert len(await moments_of_writes([(12, False)] * 200)) == 200
