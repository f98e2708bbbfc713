"""What `readContent` makes of an object, and how many requests it takes."""

import asyncio
import gzip

import pytest
from aiohttp import web

from objmeta.policy.content.signatures import type_of
from tests.support.cli import json_lines, with_manifests
from tests.support.contents import GZIPPED, JPEG, PDF, PNG, TEXT
from tests.support.engine import claim_of, open_runtime, run_claim, run_pass
from tests.support.manifests import counts

AUTO = {"set": {"contentType": "auto", "contentEncoding": "auto"}}
TYPES = {"set": {"contentType": "auto"}}
BLANK, CSS = "binary/octet-stream", "text/css"


def headers(content_type, encoding=None):
    given = {"content-type": content_type, "content-encoding": encoding}
    return {name: value for name, value in given.items() if value}


def reads(obs):
    return [seen.key for seen in obs.sent("GET") if seen.key and not seen.query]


@pytest.mark.parametrize(
    ("key", "content", "before", "after", "requests"),
    [
        ("06eca1b4", PNG, [BLANK], ["image/png"], 1),
        ("06eca1b4", PDF, ["application/octet-stream"], ["application/pdf"], 1),
        ("06eca1b4", gzip.compress(JPEG), [BLANK, "gzip"], ["image/jpeg", "gzip"], 1),
        ("06eca1b4", b"<!doctype html><script>", [BLANK], [BLANK], 1),
        ("06eca1b4", PNG, ["application/x-chosen"], ["application/x-chosen"], 0),
        ("06eca1b4", b"", [BLANK], [BLANK], 0),
        ("photo.png", JPEG, ["image/png"], ["image/jpeg"], 1),
        ("photo.png", JPEG, ["image/jpeg"], ["image/jpeg"], 1),
        ("photo.png", PDF, [BLANK], ["image/png"], 1),
        ("report.pdf", PNG, [BLANK], ["application/pdf"], 0),
        ("letter.docx", b"PK\x03\x04" + bytes(60), ["application/msword"], None, 0),
        ("site.min.css", GZIPPED, [CSS], [CSS, "gzip"], 1),
        ("site.min.css", TEXT, [CSS, "br"], [CSS, "br"], 0),
        ("0.png", PNG, ["image/png", "gzip"], ["image/png"], 1),
        ("site.css.gz", TEXT, [CSS, "gzip"], [CSS], 1),
        ("site.css.gz", GZIPPED, [BLANK], [CSS, "gzip"], 1),
        ("data.bin", GZIPPED, ["application/x-data"], ["application/x-data"], 0),
        ("dump", GZIPPED, [BLANK], ["application/gzip"], 1),
        ("vendor/chart.js", b"", ["application/directory"], ["application/directory"], 0),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_an_object(obs, key, content, before, after, requests):
    obs.bucket.put(key, content, headers(*before))
    await run_pass(obs.policy(AUTO, readContent=True))
    shown = obs.bucket.get(key).headers
    assert shown == headers(*after) if after else "wordprocessingml" in shown["content-type"]
    assert len(reads(obs)) == requests
    assert (await run_pass(obs.policy(AUTO, readContent=True))).counts == counts(inSync=1)


@pytest.mark.parametrize(
    "text",
    [
        b"BMW,Audi\n" * 9,
        b"MZ,1\n",
        b"GIFs are fun",
        b"ID3 tags",
        b"%PDF is",
        b"OggS",
        b"BZh",
        b"\xff\xfb\x90a",
    ],
)
def test_a_short_signature_proves_nothing(text):
    assert type_of(text + b" and so on, for a while" * 9) == ""


def test_without_it_nothing_more_is_read_and_the_untyped_are_counted(obs):
    obs.bucket.put("06eca1b4", PNG)
    obs.bucket.put("a.png", JPEG)
    result = with_manifests("apply", obs.policy(AUTO), args=["--strict", "-o", "json"])
    assert (result.returncode, json_lines(result)[-1]["untyped"], reads(obs)) == (0, 1, [])
    assert "readContent: true" in result.stderr


async def test_bytes_that_a_later_rule_overrides_or_that_are_archived_are_not_read(obs):
    obs.bucket.put("overridden", PNG)
    obs.bucket.put("cold", PNG, storage_class="COLD")
    later = {"match": {"include": ["overridden"]}, "set": {"contentType": "a/b"}}
    report = await run_pass(obs.policy(TYPES, later, readContent=True))
    assert (report.counts, reads(obs)) == (counts(corrected=1, inSync=1), [])


async def test_a_condition_sees_the_type_that_the_bytes_gave(obs):
    obs.bucket.put("k", PDF)
    later = {"match": {"where": {"contentType": "application/pdf"}}, "set": {"cacheControl": "a"}}
    await run_pass(obs.policy(TYPES, later, readContent=True))
    assert obs.bucket.get("k").headers == {"content-type": "application/pdf", "cache-control": "a"}


async def test_a_store_that_ignores_the_range_is_cut_off(obs):
    obs.bucket.put("k", PNG)
    etag, sent = obs.bucket.get("k").quoted_etag, []

    async def endless(request, proceed):
        if not request.path.endswith("/k") or request.method == "PUT":
            return await proceed()
        shown = {"etag": etag, "content-length": str(2**33), "x-obs-request-id": "1"}
        if request.method == "HEAD":
            return web.StreamResponse(headers=shown | obs.bucket.get("k").headers)
        await (reply := web.StreamResponse(headers=shown)).prepare(request)
        while len(sent) < 5000:
            await reply.write(PNG)
            await asyncio.sleep(0.001)
            sent.append(len(PNG))
        return reply

    obs.emulator.intercept = endless
    assert (await run_pass(obs.policy(TYPES, readContent=True))).counts == counts(corrected=1)
    assert (obs.bucket.get("k").headers["content-type"], sum(sent) < 2**22) == ("image/png", True)


async def test_an_encoding_stays_where_the_store_unpacks_on_reading(obs):
    obs.bucket.put("a.css", GZIPPED, headers(CSS, "gzip"))

    async def unpack(request, proceed):
        is_read = request.method == "GET" and request.path.endswith(".css")
        return web.Response(body=TEXT) if is_read else await proceed()

    obs.emulator.intercept = unpack
    assert (await run_pass(obs.policy(AUTO, readContent=True))).counts == counts(inSync=1)


@pytest.mark.parametrize(("first_reads", "final"), [(True, "image/jpeg"), (False, "image/png")])
async def test_a_policy_that_reads_and_one_that_does_not_do_not_fight(obs, first_reads, final):
    obs.bucket.put("a.png", JPEG)
    policies = [
        obs.policy(TYPES, name=f"p{n}", readContent=first_reads == (n == 0)) for n in (0, 1)
    ]
    claims = [claim_of(each, age) for age, each in enumerate(policies)]
    async with open_runtime() as runtime:
        for claim in claims:
            runtime.claims.add(claim)
        for claim in claims * 2:
            await run_claim(claim, runtime)
    assert (obs.bucket.get("a.png").headers["content-type"], len(obs.emulator.writes)) == (final, 1)
