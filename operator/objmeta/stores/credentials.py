"""A Secret's values or the environment's, under the names that each ecosystem uses."""

import re
from collections.abc import Mapping

from objmeta.stores.errors import AbsentCredentialsError, CredentialsError

CA_KEY = "ca.crt"
CA_VARIABLE = "OBJMETA_CA_CRT"  # `ca.crt` is no name for an environment variable

_HEADER_SAFE = re.compile(r"[ -~]+")


class Credentials:
    def __init__(self, values: Mapping[str, str], source: str) -> None:
        # `echo` and editors leave a newline behind, and some editors a byte-order mark.
        self._values = {name: value.strip(" \t\r\n\ufeff") for name, value in values.items()}
        self.source = source

    def __repr__(self) -> str:
        return f"Credentials(from {self.source})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Credentials) and self._values == other._values

    @property
    def ca(self) -> str | None:
        return self.get(CA_KEY, CA_VARIABLE)

    def get(self, *names: str) -> str | None:
        """The value of the first of these names that has one."""
        return next((self._values[name] for name in names if self._values.get(name)), None)

    def require(self, *names: str) -> str:
        if value := self.get(*names):
            return value
        raise AbsentCredentialsError(
            "MissingCredentials", f"{' or '.join(names)} is not set in {self.source}; add it"
        )

    def for_header(self, name: str) -> str:
        """A value that is sent in a header, or that signs one."""
        if not _HEADER_SAFE.fullmatch(value := self.require(name)):
            raise self.invalid(name, "holds a line break or a non-ASCII character; enter it again")
        return value

    def optional_for_header(self, name: str) -> str | None:
        return self.for_header(name) if self.get(name) else None

    def invalid(self, name: str, problem: str) -> CredentialsError:
        return AbsentCredentialsError("InvalidCredentials", f"{name} in {self.source} {problem}")
