"""This module checks metadata against the limits that a Swift cluster publishes at /info."""

import json
from collections.abc import Mapping

from objmeta.policy.fields import METADATA, Fields, members, to_bytes
from objmeta.stores.errors import TransientError, UnsafeChangeError
from objmeta.stores.http.session import Reply, error_by_status


def parse_limits(reply: Reply) -> dict[str, int]:
    """Returns the limits by name, from the reply to /info.

    The result is empty if the cluster publishes none. The cluster then refuses an excess by itself.
    """
    error = error_by_status(reply, f"HTTP{reply.status}", f"/info answered HTTP {reply.status}")
    if isinstance(error, TransientError):
        raise error
    try:
        published = json.loads(reply.body)["swift"]
        return {name: value for name, value in published.items() if isinstance(value, int)}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {}


def check_limits(target: Fields, headers: Mapping[str, str], limits: Mapping[str, int]) -> None:
    """Raises UnsafeChangeError if the fields, or the headers that set them, exceed a limit."""
    custom = members(target, METADATA)
    names = [len(to_bytes(name)) for name in custom]
    values = [len(to_bytes(value)) for value in custom.values()]
    needed = {
        "max_meta_count": len(custom),
        "max_meta_name_length": max(names, default=0),
        "max_meta_value_length": max(values, default=0),
        "max_meta_overall_size": sum(names) + sum(values),
        "max_header_size": max((len(to_bytes(f"{n}: {v}")) for n, v in headers.items()), default=0),
    }
    for limit, amount in needed.items():
        if amount > limits.get(limit, amount):
            raise UnsafeChangeError(
                "LimitExceeded",
                f"the cluster's {limit} is {limits[limit]}, and the object would need {amount}",
            )
