"""This module holds credentials that were read from a Secret or from the environment."""

import math
import re
from collections.abc import Mapping
from copy import copy
from urllib.parse import quote

from objmeta.policy.text import printable
from objmeta.stores.errors import AbsentCredentialsError, CredentialsError

CA_KEY = "ca.crt"
CA_VARIABLE = "OBJMETA_CA_CRT"  # `ca.crt` is not a valid name for an environment variable.

_CUSTOMER_KEY = "OBS_SSE_C_KEY"
_HEADER_SAFE = re.compile(r"[ -~]+")
_SECRET_NAME = re.compile("KEY|SECRET|TOKEN|PASSWORD", re.IGNORECASE)
_LIKE_A_TOKEN = re.compile(r"(?=[\w+/=%]*\d)[\w+/=%]{20,}")
_HIDDEN = "[hidden]"
_MAX_SHOWN_LENGTH = 300


class Credentials:
    """Secret values, under the variable names that each provider's own tools use."""

    def __init__(
        self,
        values: Mapping[str, str],
        source: str,
        *,
        renew_at: float = math.inf,
        expires_at: float = math.inf,
    ) -> None:
        """`source` names the values' origin in messages. Times are in seconds since 1970."""
        self.renew_at = renew_at
        self.expires_at = expires_at
        # `echo` and editors leave a newline behind, and some editors a byte-order mark.
        self._values = {name: value.strip(" \t\r\n\ufeff") for name, value in values.items()}
        self.source = source

    def __repr__(self) -> str:
        return f"Credentials(from {self.source})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Credentials) and self._values == other._values

    def beside(self, other: "Credentials") -> "Credentials":
        """Returns a copy with the CA and the SSE-C key of `other`, but not with its log-in."""
        extras = {CA_KEY: other.ca, _CUSTOMER_KEY: other.get(_CUSTOMER_KEY)}
        result = copy(self)
        result._values = self._values | {name: text for name, text in extras.items() if text}
        return result

    def only(self, *names: str) -> "Credentials":
        """Returns only the named values, and the CA, which is never sent anywhere."""
        values = {name: self._values[name] for name in names if name in self._values}
        return Credentials(values | {CA_KEY: self.ca or ""}, self.source)

    def due_by(self, moment: float) -> "Credentials":
        """Returns a copy that is due for renewal at `moment` at the latest."""
        result = copy(self)
        result.renew_at = min(self.renew_at, moment)
        return result

    def named(self, source: str) -> "Credentials":
        """Returns a copy that names another source in messages."""
        result = copy(self)
        result.source = source
        return result

    @property
    def ca(self) -> str | None:
        return self.get(CA_KEY, CA_VARIABLE)

    def get(self, *names: str) -> str | None:
        """Returns the value of the first of these names that is set and not empty."""
        return next((self._values[name] for name in names if self._values.get(name)), None)

    def require(self, *names: str) -> str:
        """Like `get`, but raises AbsentCredentialsError if none of the names is set."""
        if value := self.get(*names):
            return value
        raise AbsentCredentialsError(
            "MissingCredentials", f"{' or '.join(names)} is not set in {self.source}; add it"
        )

    def for_header(self, name: str) -> str:
        """Returns a required value that goes into a header or signs one, and so must be ASCII."""
        if not _HEADER_SAFE.fullmatch(value := self.require(name)):
            raise self.invalid(name, "holds a line break or a non-ASCII character; enter it again")
        return value

    def optional_for_header(self, name: str) -> str | None:
        return self.for_header(name) if self.get(name) else None

    def redacted(self, text: str) -> str:
        """Returns a reply's text without these secrets, or anything like a signature."""
        for secret in sorted(self._secrets(), key=len, reverse=True):
            text = text.replace(secret, _HIDDEN).replace(quote(secret, safe=""), _HIDDEN)
        return printable(_LIKE_A_TOKEN.sub(_HIDDEN, text), _MAX_SHOWN_LENGTH)

    def shows_in(self, text: str) -> bool:
        """Whether the text contains one of the secret values."""
        return any(secret in text for secret in self._secrets())

    def _secrets(self) -> list[str]:
        return [
            value for name, value in self._values.items() if value and _SECRET_NAME.search(name)
        ]

    def invalid(self, name: str, problem: str) -> CredentialsError:
        """Returns the error for a malformed value. `problem` ends the message's sentence."""
        return AbsentCredentialsError("InvalidCredentials", f"{name} in {self.source} {problem}")
