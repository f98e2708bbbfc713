"""Decides which of a bucket's policies wins a conflict."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeVar

from objmeta.policy.models import Policy

T = TypeVar("T")


def by_precedence(
    oldest_first: Sequence[T],
    policy_of: Callable[[T], Policy],
    location_of: Callable[[T], str | None] = lambda _: None,
) -> list[T]:
    """Returns the items in order of precedence, highest first.

    The older policy wins, except that the writing policies of one namespace and bucket trade places
    by priority. So a tenant cannot use priority to outbid another namespace.
    """
    located = {address_of(policy_of(i)): location_of(i) for i in oldest_first if location_of(i)}
    places: dict[object, list[int]] = defaultdict(list)
    for place, item in enumerate(oldest_first):
        if (policy := policy_of(item)).spec.writes:
            bucket = location_of(item) or located.get(address_of(policy)) or address_of(policy)
            places[policy.metadata.namespace, bucket].append(place)
    ordered = list(oldest_first)
    for own in places.values():
        winners = sorted(own, key=lambda place: -policy_of(oldest_first[place]).spec.priority)
        for place, winner in zip(own, winners, strict=True):
            ordered[place] = oldest_first[winner]
    return ordered


def address_of(policy: Policy) -> tuple[str, str]:
    """Returns the host and the name of the policy's bucket, as far as the spec tells them."""
    bucket = policy.spec.bucket
    return (bucket.endpoint or "").rpartition("//")[2].rstrip("/").lower(), bucket.name
