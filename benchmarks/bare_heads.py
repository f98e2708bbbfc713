"""The ceiling: unsigned HEADs by aiohttp, and nothing else. Run as: URL OBJECTS IN_FLIGHT"""

import asyncio
import sys

import aiohttp
import uvloop


async def main(url, objects, in_flight):
    numbers = iter(range(objects))

    async def work():
        for number in numbers:
            async with session.head(f"{url}/site/assets/{number:09}.css") as reply:
                assert reply.status == 200

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        await asyncio.gather(*(work() for _ in range(in_flight)))


uvloop.run(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
