"""Sets the operator's purge workers up, one for each CDN of a policy."""

import asyncio
import contextlib
import logging
from functools import partial

from objmeta.cdn.purger import Purger
from objmeta.cdn.queue import PurgeQueue
from objmeta.cdn.worker import PurgeWorker
from objmeta.controller.credentials import credentials_of, credentials_of_cdn
from objmeta.controller.reconciler.passes import Passes
from objmeta.engine.connection import Connection
from objmeta.policy.text import printable

_LAST_TRY_SECONDS = 10.0
_MOST_NAMED = 20

log = logging.getLogger(__name__)


def purge_worker(passes: Passes, queue: PurgeQueue) -> PurgeWorker:
    """The worker reads the store within the same limits as the policy's passes."""
    policy = passes.claim.policy
    services = passes.services
    store_credentials = partial(credentials_of, services, policy)
    connect = partial(
        Connection, policy.spec.bucket, store_credentials, services.runtime, passes.pacer
    )
    cdn_credentials = partial(credentials_of_cdn, services, policy, queue.cdn)
    return PurgeWorker(
        queue,
        Purger(queue.cdn, cdn_credentials, passes.claim.rulebook, connect, services.runtime),
        on_change=passes.state.purges.on_change,
        on_drift=passes.state.recheck_key,
        log=partial(_log, passes.name, queue.cdn.url),
    )


async def purge_a_last_time(passes: Passes, queue: PurgeQueue) -> None:
    """Called for a policy that is deleted, and so leaves no status to go on from."""
    queue.take_back()
    queue.end_pass()
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LAST_TRY_SECONDS):
            await purge_worker(passes, queue).send_due(awaits_tasks=False)
    if left := queue.unsent.entries():
        named = ", ".join(printable(entry, 200) for entry in left[:_MOST_NAMED])
        text = f"{len(left):,} not purged; see objmeta purge: {named}"
        _log(passes.name, queue.cdn.url, logging.WARNING, text)


def _log(policy: str, url: str, level: int, text: str) -> None:
    log.log(level, "%s: %s", url, text, extra={"policy": policy})
