"""These types hold what `objmeta doctor` learns of a store: its settings and its behaviour."""

from collections.abc import Sequence
from typing import NamedTuple

import httpx


class Description(NamedTuple):
    """A bucket's server and settings. A setting is None if the credentials may not read it."""

    server: str
    origin: httpx.URL
    date: str | None  # by the server's clock
    versioning: str | None = ""  # Enabled or Suspended; empty if versioning was never on
    has_locks: bool | None = False
    default_retention: str = ""
    default_encryption: str | None = ""
    limits: Sequence[str] = ()  # what this kind of server is known not to do
    # These are headers that common clients give an object. The doctor's scratch object imitates
    # them.
    usual_headers: Sequence[tuple[str, str]] = ()


class Observation(NamedTuple):
    """The result of one experiment on a scratch object."""

    question: str
    answer: bool | None  # None: the store refused the call
    risk: str | None = None  # what this answer means for the user, if it is a limit
