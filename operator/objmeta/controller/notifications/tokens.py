"""Reads and checks a webhook's token.

The token is read ahead of time, so that a stranger's request costs the API server nothing.
"""

import hashlib
import hmac
import re
import secrets

from objmeta.controller.kube import Kube
from objmeta.controller.resource import SecretUnavailableError, read_secret
from objmeta.policy.fields import to_bytes

MIN_LENGTH = 16
_VISIBLE = re.compile(r"[!-~]{1,1024}")
_UNGUESSABLE = secrets.token_bytes(32)


class TokenError(Exception):
    """The token's Secret is unavailable, or holds no acceptable token."""


class Token:
    """A webhook's secret token, with the digest by which it is compared."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.digest = _digest(text)


def is_valid(offered: str, token: Token | None) -> bool:
    """Returns whether the offered text is the token.

    The work is the same whether there is a token or not, and however much of it matches.
    """
    return hmac.compare_digest(_digest(offered), token.digest if token else _UNGUESSABLE)


def sign(token: Token | None, *parts: str) -> str:
    """Returns an HMAC of the parts, keyed with the token.

    It shows that the sender has the token to whoever has it too, and to nobody else.
    """
    key = to_bytes(token.text) if token else _UNGUESSABLE
    return hmac.new(key, to_bytes("\n".join(parts)), hashlib.sha256).hexdigest()


async def read_token(kube: Kube, namespace: str, name: str) -> Token:
    """Reads the token from a Secret.

    Raises TokenError if there is no usable token, and TransientError if the API server cannot say.
    """
    try:
        text = (await read_secret(kube, namespace, name)).get("token")
    except SecretUnavailableError as error:
        raise TokenError(error.message) from None
    if not text:
        raise TokenError(f"the Secret {name} has no key `token`; add it")
    if len(text) < MIN_LENGTH or not _VISIBLE.fullmatch(text):
        raise TokenError(
            f"the token in the Secret {name} must have {MIN_LENGTH} to 1,024 ASCII characters and "
            "no space; make one with openssl rand -hex 32"
        )
    return Token(text)


def _digest(text: str) -> bytes:
    return hashlib.sha256(to_bytes(text)).digest()
