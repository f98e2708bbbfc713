"""Hands a standby's keys to the leader, and holds them while there is none to reach."""

import asyncio
import hashlib
import hmac
import json
import time
from collections.abc import Callable, Mapping

import aiohttp

from objmeta.controller.notifications.inbox import Inbox
from objmeta.controller.notifications.tokens import Token, sign
from objmeta.policy.fields import to_bytes

HEADER = "X-Objmeta-Relay"
SIGNATURE = "X-Objmeta-Signature"
# A signature is valid for this many seconds before and after its time, as the nodes' clocks differ.
_GOOD_FOR = 300
# These are the values of `HEADER`. OVERFLOW tells the leader that keys have been lost.
KEYS = "keys"
OVERFLOW = "overflow"
_BATCH = 150  # This many of the longest keys fit a body, even with each byte escaped.
_PAUSE = 0.25
_TIMEOUT = aiohttp.ClientTimeout(total=3)


def signed(token: Token, path: str, kind: str, body: bytes) -> dict[str, str]:
    """Returns the headers that authenticate a request to the leader.

    There is no TLS between replicas, so they hold a signature, and not the token itself.
    """
    parts = str(int(time.time())), hashlib.sha256(body).hexdigest()
    return {HEADER: kind, SIGNATURE: " ".join((*parts, sign(token, path, kind, *parts)))}


def is_signed(headers: Mapping[str, str], token: Token | None, path: str) -> bool:
    """Whether the headers have a genuine, recent signature. `fits` checks the body later."""
    *parts, signature = headers.get(SIGNATURE, "").split(" ")
    expected = sign(token, path, headers.get(HEADER, ""), *parts)
    is_genuine = hmac.compare_digest(to_bytes(signature), to_bytes(expected))
    return is_genuine and abs(time.time() - int(parts[0])) <= _GOOD_FOR


def fits(headers: Mapping[str, str], body: bytes) -> bool:
    """Whether the body is the one that was signed. An unsigned request fits any body."""
    return SIGNATURE not in headers or hashlib.sha256(body).hexdigest() in headers[SIGNATURE]


async def relay_keys(inbox: Inbox, leader_address: Callable[[], str | None]) -> None:
    """Sends the inbox's backlog to the leader whenever there is one, until it is cancelled."""
    async with aiohttp.ClientSession(timeout=_TIMEOUT) as session:
        while True:
            await inbox.has_backlog.wait()
            address = leader_address()
            if not (address and inbox.token and await _hand_over(inbox, address, session)):
                await asyncio.sleep(_PAUSE)


async def _hand_over(inbox: Inbox, address: str, session: aiohttp.ClientSession) -> bool:
    """Sends one batch of keys. If the leader does not accept it, puts it back and returns False."""
    assert inbox.token
    taken = inbox.take_backlog(_BATCH)
    is_done = False
    body = json.dumps({"keys": taken.keys}).encode()
    headers = signed(inbox.token, inbox.path, OVERFLOW if taken.has_lost_keys else KEYS, body)
    try:
        async with session.post(
            f"http://{address}{inbox.path}",
            data=body,
            headers=headers,
            allow_redirects=False,
        ) as reply:
            is_done = reply.status == 202
    except (aiohttp.ClientError, OSError):
        pass
    finally:
        if not is_done:
            inbox.put_back(taken)
    return is_done
