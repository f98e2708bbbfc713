"""Which of a bucket's policies wins a conflict. Pure."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeVar

from objmeta.policy.models import Policy

T = TypeVar("T")


def by_precedence(oldest_first: Sequence[T], policy_of: Callable[[T], Policy]) -> list[T]:
    """Those of one namespace trade their places by priority, so no tenant can outbid another."""
    places: dict[tuple[str | None, str], list[int]] = defaultdict(list)
    for place, item in enumerate(oldest_first):
        if (policy := policy_of(item)).spec.writes:
            places[policy.metadata.namespace, policy.spec.bucket.name].append(place)
    ordered = list(oldest_first)
    for own in places.values():
        winners = sorted(own, key=lambda place: -policy_of(oldest_first[place]).spec.priority)
        for place, winner in zip(own, winners, strict=True):
            ordered[place] = oldest_first[winner]
    return ordered
