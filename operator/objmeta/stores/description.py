"""What a store says of itself, and what it is seen to do. For `objmeta doctor`."""

from collections.abc import Sequence
from typing import NamedTuple

import httpx


class Description(NamedTuple):
    """A setting is None where the credentials may not read it."""

    server: str
    origin: httpx.URL
    date: str | None  # by the server's clock
    versioning: str | None = ""  # Enabled or Suspended; empty if it never was on
    has_locks: bool | None = False
    default_retention: str = ""
    default_encryption: str | None = ""
    limits: Sequence[str] = ()  # what this kind of server is known not to do
    usual_headers: Sequence[tuple[str, str]] = ()  # which objects get from the usual clients


class Observation(NamedTuple):
    question: str
    answer: bool | None  # None: the store refused the call
    risk: str | None = None  # what this answer means for the user, if it is a limit
