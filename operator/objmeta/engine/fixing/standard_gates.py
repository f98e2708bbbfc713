"""The gates that every policy's writes pass. A CDN adds one of its own."""

from objmeta.engine.allowance import SimpleChangeBudget
from objmeta.engine.claims import Claim, Claims
from objmeta.engine.gates import Next, WriteEffect, WriteGate
from objmeta.stores.protocol import Edit


class BudgetGate(WriteGate):
    """Counts each edit against `limits.maxChanges`, and saves a block of the budget beforehand."""

    def __init__(self, budget: SimpleChangeBudget) -> None:
        self._budget = budget

    async def before_write(self, edit: Edit) -> Next:
        if self._budget.can_spend:
            return Next.GO_ON
        await self._budget.top_up()
        return Next.READ_AGAIN

    def write_begun(self, edit: Edit) -> None:
        self._budget.begin_edit()

    def write_ended(self, edit: Edit, effect: WriteEffect) -> None:
        self._budget.end_edit(was_refused=effect is WriteEffect.REFUSED)


class RivalsGate(WriteGate):
    """Makes the other policies that select the key forget what they know of the object."""

    def __init__(self, claims: Claims, claim: Claim) -> None:
        self._claims = claims
        self._claim = claim

    async def before_write(self, edit: Edit) -> Next:
        had_to_save = await self._claims.before_write(self._claim, edit.state.entry.key)
        return Next.READ_AGAIN if had_to_save else Next.GO_ON
