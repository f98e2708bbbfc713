"""Each quirk changes what a client sees."""

import base64
import dataclasses
import hashlib
import re
from datetime import UTC, datetime

import pytest

from objmeta.sandbox.obs import ACCESS_KEY, ObsEmulator, Quirks
from tests.sandbox.obs_wire import Wire

NEW_KEY = {"x-obs-meta-new": "2"}
SSE_C = {
    "x-obs-server-side-encryption-customer-algorithm": "AES256",
    "x-obs-server-side-encryption-customer-key": base64.b64encode(bytes(32)).decode(),
    "x-obs-server-side-encryption-customer-key-md5": base64.b64encode(
        hashlib.md5(bytes(32)).digest()
    ).decode(),
}


def edit_changes(header, sent=None, directive="REPLACE_NEW", **staged):
    def probe(emulator, bucket, wire):
        bucket.put("a", **staged)
        before = wire.head().headers[header]
        assert wire.edit(sent, directive).status == 200
        return wire.head().headers[header] != before

    return probe


def edit_status(headers=NEW_KEY, **staged):
    def probe(emulator, bucket, wire):
        bucket.put("a", **staged)
        return wire.edit(headers).status

    return probe


def head_shows(header, headers=None, key="a", **staged):
    def probe(emulator, bucket, wire):
        bucket.put("a", b"content", **staged)
        return wire.head(headers, key=key).headers[header]

    return probe


def edit_old_version(emulator, bucket, wire):
    old = bucket.put("a")
    bucket.put("a")
    status = wire.edit(NEW_KEY, versionId=old.version_id).status
    return status, old.metadata, bucket.get("a").metadata


def listed_key(emulator, bucket, wire):
    bucket.put("a \x01&")
    page = wire.send("GET", "", {"encoding-type": "url"}).body.decode()
    return re.search("<Key>(.*)</Key>", page)[1], "<EncodingType>" in page


def stale_token(emulator, bucket, wire):
    emulator.accounts[ACCESS_KEY].token = "fresh"
    return wire.head({"x-obs-security-token": "stale"}).status


# What to observe, then what is seen without the quirk and with it.
CASES = {
    "replace_new_drops_custom": (
        edit_changes("x-obs-meta-k", NEW_KEY, metadata={"k": "v"}),
        False,
        True,
    ),
    "replace_new_drops_custom_when_none_sent": (
        edit_changes("x-obs-meta-k", metadata={"k": "v"}),
        False,
        True,
    ),
    "replace_keeps_standard_headers": (
        edit_changes("cache-control", None, "REPLACE", headers={"cache-control": "no-cache"}),
        True,
        False,
    ),
    "default_content_type": (head_shows("content-type"), None, "binary/octet-stream"),
    "edit_touches_last_modified": (
        edit_changes("last-modified", last_modified=datetime(2020, 1, 1, tzinfo=UTC)),
        False,
        True,
    ),
    "edit_makes_version": (edit_changes("x-obs-version-id"), False, True),
    "replace_drops_tags": (
        edit_changes("x-obs-tagging-count", None, "REPLACE", tags={"k": "v"}),
        False,
        True,
    ),
    "replace_drops_expiry": (
        edit_changes("x-obs-expiration", None, "REPLACE", expiry=datetime(2099, 1, 1, tzinfo=UTC)),
        False,
        True,
    ),
    "restored_is_editable": (edit_status(storage_class="COLD", restored=True), 403, 200),
    "old_version_is_editable": (edit_old_version, (400, {}, {}), (200, {"new": "2"}, {})),
    "edit_needs_sse_c_key": (edit_status(sse_c_key=bytes(32)), 200, 400),
    "edit_accepts_more_classes": (edit_status({"x-obs-storage-class": "DEEP_ARCHIVE"}), 400, 200),
    "head_errors_lack_code": (head_shows("x-obs-error-code", key="absent"), "NoSuchKey", None),
    "forces_attachment": (head_shows("content-disposition"), None, "attachment"),
    "ignores_encoding_type": (listed_key, ("a+%01%26", True), ("a &#x1;&amp;", False)),
    "edit_honours_if_match": (edit_status({"If-Match": '"other"'}), 200, 412),
    "edit_refuses_kms": (
        edit_status(extra_headers={"x-obs-server-side-encryption": "kms"}),
        200,
        405,
    ),
    "edit_refuses_appendable": (
        edit_status(extra_headers={"x-obs-next-append-position": "0"}),
        200,
        405,
    ),
    "ignores_needless_sse_c_key": (head_shows("x-obs-error-code", SSE_C), "InvalidRequest", None),
    "stale_token_is_bad_request": (stale_token, 403, 400),
    "allows_longer_tags": (edit_status({"x-obs-tagging": "k" * 128}), 400, 200),
}


def observe(probe, **quirks):
    emulator = ObsEmulator(Quirks(**quirks))
    bucket = emulator.create_bucket("photos", versioned=True, custom_domain="cdn.site.test")
    with emulator.serve() as endpoint:
        return probe(emulator, bucket, Wire(endpoint))


@pytest.mark.parametrize("quirk", [field.name for field in dataclasses.fields(Quirks)])
def test_quirk_changes_behaviour(quirk):
    probe, without, with_quirk = CASES[quirk]
    assert observe(probe, **{quirk: False}) == without
    assert observe(probe, **{quirk: True}) == with_quirk


def test_resent_tags_survive_replace():
    probe = edit_changes(
        "x-obs-tagging-count", {"x-obs-tagging": "k=v"}, "REPLACE", tags={"k": "v"}
    )
    assert not observe(probe, replace_drops_tags=True)


def test_an_edit_with_the_sse_c_key_is_accepted():
    assert observe(edit_status(SSE_C, sse_c_key=bytes(32)), edit_needs_sse_c_key=True) == 200


def test_a_custom_domain_never_forces_attachment():
    def probe(emulator, bucket, wire):
        bucket.put("a", headers={"content-disposition": "inline"})
        replies = wire.head(), wire.head(domain="cdn.site.test")
        return [reply.headers["content-disposition"] for reply in replies]

    assert observe(probe, forces_attachment=True) == ["attachment", "inline"]
