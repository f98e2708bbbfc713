"""Hands a standby's keys to the leader, and holds them while there is none to reach."""

import asyncio
import json
from collections.abc import Callable

import aiohttp

from objmeta.controller.notifications.mailbox import KeysLost, KeysNotified, Mailbox

HEADER = "X-Objmeta-Relay"
KEYS, OVERFLOW = "keys", "overflow"
_BATCH = 150  # of the longest keys, each byte escaped, they fit a body
_PAUSE = 0.25
_TIMEOUT = aiohttp.ClientTimeout(total=3)


async def relay_keys(mailbox: Mailbox, leader_address: Callable[[], str | None]) -> None:
    async with aiohttp.ClientSession(timeout=_TIMEOUT) as session:
        while True:
            await mailbox.has_backlog.wait()
            address = leader_address()
            if not (address and mailbox.token and await _hand_over(mailbox, address, session)):
                await asyncio.sleep(_PAUSE)


async def _hand_over(mailbox: Mailbox, address: str, session: aiohttp.ClientSession) -> bool:
    assert mailbox.token
    backlog, is_done = mailbox.take_backlog(_BATCH), False
    keys = [key for event in backlog if isinstance(event, KeysNotified) for key in event.keys]
    has_overflowed = any(isinstance(event, KeysLost) for event in backlog)
    headers = {
        "Authorization": f"Bearer {mailbox.token.text}",
        HEADER: OVERFLOW if has_overflowed else KEYS,
    }
    try:
        async with session.post(
            f"http://{address}{mailbox.path}",
            data=json.dumps({"keys": keys}),
            headers=headers,
            allow_redirects=False,
        ) as reply:
            is_done = reply.status == 202
    except (aiohttp.ClientError, OSError):
        pass
    finally:
        for event in () if is_done else backlog:
            mailbox.send(event)
    return is_done
