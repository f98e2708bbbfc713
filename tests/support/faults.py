"""Ways for a store to fail, as intercepts for the emulator."""

import asyncio
import random
from collections import Counter

from aiohttp import web

HANG = 30  # seconds; longer than any test's time-out for a request


def status(code, **headers):
    async def refuse(request, proceed):
        return web.Response(
            status=code, headers={n.replace("_", "-"): v for n, v in headers.items()}
        )

    return refuse


async def reset(request, proceed):
    raise ConnectionError


async def hang(request, proceed):
    await asyncio.sleep(HANG)
    raise ConnectionError


async def lose_reply(request, proceed):
    await proceed()
    raise ConnectionError


async def cut_body(request, proceed):
    """Promises the whole body, and sends half."""
    whole = await proceed()
    response = web.StreamResponse(status=whole.status)
    response.content_length = len(whole.body)
    await response.prepare(request)
    await response.write(whole.body[: len(whole.body) // 2])
    raise ConnectionError


async def half_a_document(request, proceed):
    body = (await proceed()).body
    return web.Response(body=body[: len(body) // 2])


async def endless_body(request, proceed):
    response = web.StreamResponse()
    await response.prepare(request)
    for _ in range(1024):
        await response.write(b" " * 2**16)
    await asyncio.sleep(HANG)
    return response


async def trickle(request, proceed):
    response = web.StreamResponse()
    await response.prepare(request)
    for _ in range(HANG * 20):
        await response.write(b" ")
        await asyncio.sleep(0.05)
    return response


ON_ANY_REQUEST = [status(429, retry_after="0"), status(503), status(500), reset, hang, lose_reply]
ON_A_BODY = [cut_body, half_a_document, endless_body, trickle]


def is_listing(request):
    return request.method == "GET" and request["key"] is None


def when(condition, fault, times=None):
    """Applies the fault to the first so many requests that meet the condition, or to all."""

    async def intercept(request, proceed):
        if condition(request) and (times is None or intercept.count < times):
            intercept.count += 1
            return await fault(request, proceed)
        return await proceed()

    intercept.count = 0
    return intercept


class OneInFive:
    """Fails a fifth of the requests. Which ones depends on the seed, and not on their order."""

    def __init__(self, seed):
        self._seed = seed
        self._seen = Counter()
        self._in_a_row = Counter()
        self._previous_page = None
        self.injected = Counter()

    async def __call__(self, request, proceed):
        name = (
            request.method,
            request["key"],
            request.query.get("marker"),
            "tagging" in request.query,
        )
        self._seen[name] += 1
        dice = random.Random(f"{self._seed} {name} {self._seen[name]}")
        # Never four in a row: using up the attempts is for another test.
        # A HEAD and the reading of the tags after it are one attempt.
        key = request["key"]
        is_spared = dice.random() >= 0.2 or self._in_a_row[key] == 3
        self._in_a_row[key] += not is_spared
        if is_spared:
            if request.method != "HEAD":
                self._in_a_row[key] = 0
            response = await proceed()
            self._previous_page = response.body if is_listing(request) else self._previous_page
            return response
        faults = ON_ANY_REQUEST + (ON_A_BODY if request.method == "GET" else [])
        if is_listing(request) and "marker" in request.query:
            faults = [*faults, self._repeat_page]
        fault = dice.choice(faults)
        self.injected[fault] += 1
        return await fault(request, proceed)

    async def _repeat_page(self, request, proceed):
        return web.Response(body=self._previous_page)


def careless_writes(obs):
    """Each write also drops Content-Language."""

    async def write_carelessly(request, proceed):
        response = await proceed()
        obs.bucket.get(request["key"]).headers.pop("content-language", None)
        return response

    return when(lambda request: request.method == "PUT", write_carelessly)
