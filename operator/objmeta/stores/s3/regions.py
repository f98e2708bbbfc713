"""This module knows the host names of Amazon S3.

China's regions and the sovereign clouds have domains of their own.
"""

import re
from functools import cache
from typing import Any

_REGION = r"[a-z]{2,4}(-[a-z]+){1,2}-\d+"
_S3_HOST = re.compile(
    rf"(.+\.)?s3(-accesspoint|-accelerate|-external-1|-{_REGION})?(-fips)?(\.dualstack)?"
    rf"(\.{_REGION}(\.vpce)?)?"
)


def endpoint_of(region: str) -> str:
    for partition in _partitions():
        if region in partition["regions"] or re.match(partition["regionRegex"], region):
            return f"s3.{region}.{partition['outputs']['dnsSuffix']}"
    return f"s3.{region}.amazonaws.com"


def is_aws_host(host: str) -> bool:
    """Whether the host is Amazon S3 itself.

    The domain alone does not tell, since anyone's load balancer or instance is under it too.
    """
    if "s3" not in host:
        return False
    domains = (f".{each['outputs']['dnsSuffix']}" for each in _partitions())
    return any(host.endswith(end) and _S3_HOST.fullmatch(host[: -len(end)]) for end in domains)


@cache
def _partitions() -> list[dict[str, Any]]:
    from botocore.loaders import Loader  # botocore is slow to import.

    loader = Loader([Loader.BUILTIN_DATA_PATH], include_default_search_paths=False)
    return list(loader.load_data("partitions")["partitions"])
