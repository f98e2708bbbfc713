"""Finds how much of an edit passes a test."""

from collections.abc import Callable, Sequence

from objmeta.policy.fields import Change


def largest_part(changes: Sequence[Change], passes: Callable[[list[Change]], bool]) -> list[Change]:
    """All the changes if they pass together, or else a part to which no other one can be added.

    The search goes by halves, so that one bad change among many costs few tests.
    """

    def add(taken: list[Change], offered: Sequence[Change]) -> list[Change]:
        if not offered or passes([*taken, *offered]):
            return [*taken, *offered]
        if len(offered) == 1:
            return taken
        middle = len(offered) // 2
        return add(add(taken, offered[:middle]), offered[middle:])

    part: list[Change] = []
    # A change that failed may pass beside one that was taken after it.
    while (larger := add(part, [each for each in changes if each not in part])) != part:
        part = larger
    return sorted(part)
