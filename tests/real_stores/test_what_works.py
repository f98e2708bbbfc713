"""Holds the table in docs/s3.md to the truth. boto3 judges each object, before and after."""

import random
import re
from contextlib import asynccontextmanager

import pytest
from botocore.exceptions import ClientError

from objmeta.engine.journal import FileSink
from tests.support.cli import ROOT, json_lines, with_manifests
from tests.support.engine import run_pass, run_undo
from tests.support.large import LOWERED, MIB, THRESHOLD, refusing_plain_copies
from tests.support.real_buckets import S3_SERVERS
from tests.support.relay import relay

pytestmark = pytest.mark.real_stores

FILM = random.Random(0).randbytes(9 * MIB)
USUAL = {"ContentType": "text/css", "ContentLanguage": "de", "Metadata": {"kept": "1"}}
MARK = {"metadata": {"new": "1"}}, {"x-amz-meta-new": "1"}
LACKS = "n/a"


def small(bucket, server):
    bucket.upload("k", b"content", **USUAL, **({"Tagging": "a=1"} if bucket.has_tags else {}))


def in_parts(bucket, server):
    bucket.upload("k", FILM, **USUAL)


def in_one_part(bucket, server):
    bucket.put_in_parts("k", b"content", **USUAL)


def public(bucket, server):
    small(bucket, server)
    if bucket.has_acls:
        bucket.call("put_object_acl", "k", ACL="public-read")
    return "AllUsers" in str(bucket.everything("k")["acl"])


def encrypted(bucket, server):
    bucket.upload("k", b"content", ServerSideEncryption="AES256", **USUAL)
    return bucket.has_acls and "ServerSideEncryption" in bucket.call("head_object", "k")


def unsummed(bucket, server):
    client = server.s3(request_checksum_calculation="when_required")
    upload = {"Bucket": bucket.name, "Key": "k"}
    upload["UploadId"] = client.create_multipart_upload(**upload, **USUAL)["UploadId"]
    parts = [
        {"PartNumber": n, "ETag": client.upload_part(**upload, PartNumber=n, Body=body)["ETag"]}
        for n, body in ((1, FILM[: 8 * MIB]), (2, FILM[8 * MIB :]))
    ]
    client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})


def versioned(fill):
    def with_versions(bucket, server):
        if not bucket.has_versions:
            return False
        bucket.keep_versions()
        return fill(bucket, server)

    return with_versions


# By the table's row: how the object is made, the rule's values, and what boto3 then sees.
ROWS = {
    "Standard headers": (
        small,
        {"cacheControl": "a", "contentType": "text/x-a"},
        {"cache-control": "a", "content-type": "text/x-a"},
    ),
    "Custom keys": (small, *MARK),
    "Tags": (small, {"tags": {"a": "2"}}, {"tags": {"a": "2"}}),
    "A redirect": (
        small,
        {"websiteRedirectLocation": "/a"},
        {"x-amz-website-redirect-location": "/a"},
    ),
    "A multipart object": (in_parts, *MARK),
    "The same, of one part": (in_one_part, *MARK),
    "A public ACL": (public, *MARK),
    "SSE-S3": (encrypted, *MARK),
    "In a versioned bucket": (versioned(small), *MARK),
    "In parts, with a checksum": (in_parts, *MARK),
    "In parts, without": (unsummed, *MARK),
    "In parts, versioned": (versioned(unsummed), *MARK),
}
PROBES = {"Standard headers": "change a header", "Tags": "set tags", "A redirect": "set a redirect"}


def documented():
    page = (ROOT / "docs" / "s3.md").read_text().partition("## What works where")[2]
    table = re.search(r"(^\|.*\n)+", page, re.MULTILINE)[0].splitlines()
    head, _, *rows = ([cell.strip(" `") for cell in row.split("|")[1:-1]] for row in table)
    return {row[0]: dict(zip(head[1:], row[1:], strict=True)) for row in rows}


def test_the_table_has_these_rows_and_servers():
    assert {row: list(cells) for row, cells in documented().items()} == {
        row: list(S3_SERVERS) for row in ROWS
    }


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("name", S3_SERVERS)
async def test_the_table_is_true(request, monkeypatch, tmp_path, name, row):
    fixture, kind = S3_SERVERS[name]
    server, (fill, values, shown) = request.getfixturevalue(fixture), ROWS[row]
    bucket, journal, writes = kind(server), tmp_path / "journal", []
    try:
        has_it = fill(bucket, server) is not False
    except ClientError:
        has_it = False
    if not has_it:
        assert documented()[row][name] == LACKS
        return
    before, checksum, etag = bucket.everything("k"), bucket.checksum("k"), etag_of(bucket)

    async def count(request, forward):
        if request.method not in ("GET", "HEAD") and request.path.endswith("/k"):
            writes.append(request.method)
        return await forward()

    if is_large := row.startswith("In parts"):
        monkeypatch.setattr(THRESHOLD, LOWERED)
        bucket.act_as_owner()
    async with (refusing_plain_copies if is_large else watching)(server, count) as where:
        policy = bucket.policy({"set": values}, bucket=where)
        result = (await run_pass(policy, bucket.env, journal_sinks=[FileSink(journal)])).results[
            "k"
        ]

    assert (result.reason or "Yes") == documented()[row][name], (result.message, result.store_says)
    assert set(bucket.checksum("k")) >= set(checksum)
    assert (set(bucket.versions()), bucket.open_uploads()) == ({"k"}, [])
    if result.reason:
        assert (result.outcome, writes, bucket.everything("k")) == ("skipped", [], before)
        return
    after = bucket.everything("k")
    assert (result.outcome, without_echoes(after)) == ("corrected", without_echoes(before | shown))
    assert etag_of(bucket) == etag or not is_large
    undone = (await run_undo(bucket.policy(), journal, bucket.env)).results["k"]
    assert undone.reason == ("Unsupported" if (name, row) == ("SeaweedFS 4.18", "SSE-S3") else None)
    expected = after if undone.reason else before
    assert without_echoes(bucket.everything("k")) == without_echoes(expected)


@pytest.mark.parametrize("name", S3_SERVERS)
def test_doctor_foretells_it(request, name):
    fixture, kind = S3_SERVERS[name]
    bucket = kind(request.getfixturevalue(fixture))
    bucket.put("k")
    values = {field: value for row in PROBES for field, value in ROWS[row][1].items()}
    arguments = {"args": ["--write", "-o", "json"], "env": bucket.env}
    *checks, summary = json_lines(
        with_manifests("doctor", bucket.policy({"set": values}), **arguments)
    )
    said = {check["check"]: check for check in checks}
    for row, probe in PROBES.items():
        cell = documented()[row][name]
        expected = ("ok", "done") if cell == "Yes" else ("limit", cell)
        assert (said[probe]["status"], re.match(r"\w+", said[probe]["message"])[0]) == expected
    assert (summary["result"] != "cannot work", bucket.versions()) == (True, ["k"])


def etag_of(bucket):
    return bucket.call("head_object", "k")["ETag"]


def without_echoes(seen):
    """Of the tags, which are judged themselves."""
    return {name: value for name, value in seen.items() if not name.startswith("x-amz-tagging-")}


@asynccontextmanager
async def watching(server, handler):
    async with relay(server.url, handler) as endpoint:
        yield {"endpoint": endpoint}
