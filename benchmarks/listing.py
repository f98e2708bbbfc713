"""A routine pass over a bucket that is slow to list: in ranges, and one page after another."""

import time

import uvloop

from benchmarks.harness import KEYS, fast_server, fresh_bucket, table
from objmeta.engine.listing.ranges import Boundaries
from objmeta.engine.memory import Memory
from objmeta.engine.passes import Pass, PassOptions
from tests.support.engine import claim_of, open_runtime, run_claim, source_of

OBJECTS, A_PAGE, LATENCY = 200_000, 0.240, 0.010
INTERVAL, FULL_SCAN = 600, 86_400


async def passes(server):
    manifest, memory = server.policy(fresh_bucket(OBJECTS, 0)), Memory()

    async def one_pass():
        started, before = time.monotonic(), server.requests("LIST")
        claim = claim_of(manifest)
        await Pass(claim, source_of(KEYS), runtime, PassOptions(memory=memory)).recover()
        memory.verified.rotate(INTERVAL, FULL_SCAN)
        report = await run_claim(claim, runtime, KEYS, memory=memory)
        assert report.counts["inSync"] == OBJECTS
        return time.monotonic() - started, server.requests("LIST") - before

    async with open_runtime() as runtime:
        await one_pass()
        in_ranges = await one_pass()
        ledger, memory = memory.ledger(), Memory()
        memory.restore(ledger)
        restarted = await one_pass()
        memory.boundaries = Boundaries()
        return {
            "One page after another": await one_pass(),
            "In ranges": in_ranges,
            "After a restart": restarted,
        }


def main():
    with fast_server(LATENCY, A_PAGE) as server:
        runs = uvloop.run(passes(server))
    serial = next(iter(runs.values()))[0]
    table(
        [f"{OBJECTS:,} objects", "Time", "Speed", "List requests"],
        [[name, f"{s:.1f} s", f"{serial / s:.1f}x", lists] for name, (s, lists) in runs.items()],
    )
