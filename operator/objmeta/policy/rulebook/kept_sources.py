"""Says why the source of a move cannot be removed, and which rule is in the way."""

from collections.abc import Collection, Sequence

from objmeta.policy.intent import Intent
from objmeta.policy.moves import Copy, KeptSource
from objmeta.policy.reasons import INVALID_VALUE, WOULD_LOSE_VALUE

# The rules that applied, in the order in which they ran, each with what it wants by itself.
Applied = Sequence[tuple[int, Intent]]


def explain_kept_source(
    source: str, value: str, copies: Collection[Copy], applied: Applied
) -> KeptSource:
    """Says why the field `source` has to keep its stored value.

    `copies` and `applied` come from the run of the rules in which that value was lost.
    """
    attempts = [copy for copy in copies if source in dict(copy.sources)]
    # The attempt that came nearest to success explains the most.
    copy = min(
        attempts,
        key=lambda each: ((source, value) not in each.sources, each.value is None, str(each)),
    )
    copier = f"rules[{copy.rule}]"
    changers = [index for index, wants in applied if wants.names(source)]
    if copy.fault and (not changers or any(each.rule in changers for each in attempts)):
        return KeptSource(source, INVALID_VALUE, describe_fault(copy.target, copy.fault))
    changer = f"rules[{changers[0]}]" if changers else "REPLACE"
    if (source, value) not in copy.sources:
        why = f"{changer} changes it before {copier} copies it to {copy.target}; swap the two"
    elif copy.value is None:
        fault = copy.fault or "the value is empty, or uses an absent field"
        why = f"{changer} would remove it, but {copier} cannot copy it to {copy.target}: {fault}"
    else:
        why = f"{copier} copies it to {copy.target}, but {_what_replaces(copy, applied)}"
    return KeptSource(source, WOULD_LOSE_VALUE, f"{source} is kept: {why}")


def describe_fault(field: str, fault: str) -> str:
    return f"the value for {field} is not written: {fault}"


def _what_replaces(copy: Copy, applied: Applied) -> str:
    target = copy.target
    others = [
        (index, wants) for index, wants in applied if index != copy.rule and wants.names(target)
    ]
    if not others:
        return "gives that another value afterwards; make the rule apply only once, with a where"
    index, wants = others[-1]
    if wants.wanted.get(target) is None:
        return f"rules[{index}] would then remove that; take it out of that rule"
    return (
        f"rules[{index}] would then overwrite that; "
        f'to make it a default, add where: {{{target}: ""}} to the match of rules[{index}]'
    )
