"""Lets objects of a few MiB stand for those over 5 GiB."""

import sys
from contextlib import asynccontextmanager

from tests.support.relay import is_copy, relay
from tests.support.s3_standin import error

MIB = 2**20
THRESHOLD = "objmeta.stores.s3.copying.MAX_COPY_BYTES"
LOWERED = 8 * MIB
# The command, with that threshold, and with leases and notes of a few seconds.
OBJMETA_LOWERED = [
    sys.executable,
    "-c",
    "import objmeta.stores.s3.copying as c, objmeta.engine.writer.leases as l;"
    "import objmeta.cli.reporting as r, runpy;"
    f"c.MAX_COPY_BYTES, l.LEASE_SECONDS, r.TELL_EVERY = {LOWERED}, 3, 0.2;"
    "runpy.run_module('objmeta', run_name='__main__')",
]


def step_of(request):
    """Which call of a real object's copy in parts this is, if any."""
    query = request.query
    if ".objmeta-" in request.path or request.method == "GET":
        return None
    if "uploadId" in query:
        return {"PUT": f"part {query.get('partNumber')}", "POST": "complete"}.get(request.method)
    return "create" if "uploads" in query else None


async def _pass_on(request, forward):
    return await forward()


@asynccontextmanager
async def refusing_plain_copies(server, handler=_pass_on, of=lambda request: True):
    """As AWS and Ceph do over 5 GiB. Yields what a policy's `bucket` needs."""

    async def refuse(request, forward):
        if is_copy(request) and "uploadId" not in request.query and of(request):
            return error(400, "EntityTooLarge")
        return await handler(request, forward)

    async with relay(server.url, refuse) as endpoint:
        yield {"endpoint": endpoint}
