"""The address of an AWS region. China's and the sovereign clouds' have domains of their own."""

import re
from functools import cache
from typing import Any

from botocore.loaders import Loader


def endpoint_of(region: str) -> str:
    for partition in _partitions():
        if region in partition["regions"] or re.match(partition["regionRegex"], region):
            return f"s3.{region}.{partition['outputs']['dnsSuffix']}"
    return f"s3.{region}.amazonaws.com"


def is_aws_host(host: str) -> bool:
    return host.endswith(tuple(f".{each['outputs']['dnsSuffix']}" for each in _partitions()))


@cache
def _partitions() -> list[dict[str, Any]]:
    loader = Loader([Loader.BUILTIN_DATA_PATH], include_default_search_paths=False)
    return list(loader.load_data("partitions")["partitions"])
