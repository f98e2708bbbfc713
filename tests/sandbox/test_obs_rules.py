"""The documented exchanges, limits and refusals."""

import base64
import hashlib
from datetime import UTC, datetime, timedelta

import pytest

from objmeta.sandbox.obs import ACCESS_KEY, ObsEmulator
from tests.sandbox.obs_wire import Wire

REDIRECT = "x-obs-website-redirect-location"


@pytest.fixture
def emulator():
    return ObsEmulator()


@pytest.fixture
def bucket(emulator):
    return emulator.create_bucket("photos")


@pytest.fixture
def wire(emulator):
    with emulator.serve() as endpoint:
        yield Wire(endpoint)


def shown(reply):
    """The headers that are particular to this reply."""
    routine = {"server", "date", "x-obs-request-id", "content-length", "etag", "last-modified"}
    return {k.lower(): v for k, v in reply.headers.items() if k.lower() not in routine}


def put_tags(wire, document):
    md5 = base64.b64encode(hashlib.md5(document).digest()).decode()
    return wire.send("PUT", query={"tagging": None}, headers={"Content-MD5": md5}, body=document)


def test_documented_sample_adding_metadata(wire, bucket):
    bucket.put("a")
    reply = wire.edit({"Content-Type": "application/zip", "x-obs-meta-test": "meta"})
    assert shown(reply) == {"x-obs-metadata-directive": "REPLACE_NEW", "x-obs-meta-test": "meta"}
    assert shown(wire.head()) == {"content-type": "application/zip", "x-obs-meta-test": "meta"}


def test_documented_sample_editing_metadata(wire, bucket):
    bucket.put("a", metadata={"test": "testmeta"}, storage_class="WARM")
    change = {"x-obs-meta-test": "newmeta", "x-obs-storage-class": "COLD"}
    assert shown(wire.edit(change)) == {"x-obs-metadata-directive": "REPLACE_NEW", **change}
    assert shown(wire.head()) == change


def test_documented_sample_deleting_metadata(wire, bucket):
    bucket.put("a", headers={"content-type": "application/zip"}, metadata={"test": "newmeta"})
    reply = wire.edit({"Content-Type": "application/zip"}, "REPLACE")
    assert shown(reply) == {"x-obs-metadata-directive": "REPLACE"}
    assert shown(wire.head()) == {"content-type": "application/zip"}


@pytest.mark.parametrize(
    ("name", "value", "outcome"),
    [
        ("x-obs-metadata-directive", "COPY", "InvalidArgument"),
        ("x-obs-meta-k", "v" * 8191, 200),
        ("x-obs-meta-k", "v" * 8192, "MetadataTooLarge"),
        ("x-obs-meta-k", "é", "InvalidArgument"),
        ("x-obs-meta-", "v", "InvalidArgument"),
        ("Cache-Control", "v" * 16384, 200),
        (REDIRECT, "https://site.test/", 200),
        (REDIRECT, "page.html", "InvalidArgument"),
        (REDIRECT, "/" * 2048, 200),
        (REDIRECT, "/" * 2049, "InvalidArgument"),
        ("x-obs-storage-class", "warm", "InvalidStorageClass"),
        ("x-obs-storage-class", "GLACIER", "InvalidStorageClass"),
        ("x-obs-expires", "6", 200),
        ("x-obs-expires", "5", "InvalidArgument"),
        ("x-obs-expires", "soon", "InvalidArgument"),
        ("x-obs-tagging", "&".join("abcdefghij"), 200),
        ("x-obs-tagging", "&".join("abcdefghijk"), "InvalidTag"),
        ("x-obs-tagging", f"{'k' * 36}={'v' * 43}", 200),
        ("x-obs-tagging", "k" * 37, "InvalidTag"),
        ("x-obs-tagging", f"k={'v' * 44}", "InvalidTag"),
        ("x-obs-tagging", "=v", "InvalidTag"),
        ("x-obs-tagging", "k=1&k=2", "InvalidTag"),
        ("x-obs-tagging", "%20k=v", "InvalidTag"),
        ("x-obs-tagging", "k=a%2Fb", "InvalidTag"),
    ],
    ids=lambda value: str(value)[:32],
)
def test_limits(wire, bucket, name, value, outcome):
    stored = bucket.put("a", last_modified=datetime.now(UTC) - timedelta(days=5, hours=1))
    before = repr(stored)
    assert wire.edit({name: value}).outcome == outcome
    assert (repr(stored) != before) == (outcome == 200)


def test_metadata_limit_counts_the_keys_that_are_kept(wire, bucket):
    bucket.put("a", metadata={"old": "v" * 8000})
    assert wire.edit({"x-obs-meta-new": "v" * 200}).outcome == "MetadataTooLarge"


def test_hundreds_of_custom_keys(wire, bucket):
    stored = bucket.put("a")
    assert wire.edit({f"x-obs-meta-k{n}": "v" for n in range(90)}).status == 200
    assert wire.send("PUT", "b", headers={f"x-obs-meta-{n}": "v" for n in range(900)}).status == 200
    assert (len(stored.metadata), len(bucket.get("b").metadata)) == (90, 900)


def test_key_length(wire, bucket):
    assert wire.send("PUT", "é" * 1024).outcome == 200
    assert wire.send("PUT", "k" * 1025).outcome == "KeyTooLongError"


def test_values_come_back_byte_for_byte(wire, bucket):
    bucket.put("a", b"content")
    value = 'attachment;  filename="é %20 对象.txt"'
    wire.edit({"Content-Disposition": value})
    assert shown(wire.head()) == {"content-disposition": value.encode().decode("latin-1")}


def test_a_body_is_stored_as_sent_whatever_its_encoding(wire, bucket):
    wire.send("PUT", headers={"Content-Encoding": "gzip"}, body=b"not gzip")
    assert wire.send("GET").body == b"not gzip"


def test_head_shows_expiry_and_extra_headers(wire, bucket):
    extra = {"x-obs-replication-status": "REPLICA"}
    bucket.put("a", expiry=datetime(2099, 1, 1, tzinfo=UTC), extra_headers=extra)
    expiration = 'expiry-date="Thu, 01 Jan 2099 00:00:00 GMT"'
    assert shown(wire.head()) == {"x-obs-expiration": expiration, **extra}


def test_an_archive_must_be_restored_to_be_read_or_moved(wire, bucket):
    stored = bucket.put("a", storage_class="COLD")
    thaw = {"x-obs-storage-class": "WARM"}
    assert wire.head().status == 200
    assert wire.send("GET").outcome == wire.edit(thaw).outcome == "InvalidObjectState"
    stored.restored = True
    assert 'ongoing-request="false"' in wire.head().headers["x-obs-restore"]
    assert wire.send("GET").outcome == wire.edit(thaw).outcome == 200
    assert (stored.storage_class, stored.restored) == ("WARM", False)


def test_tag_documents(wire, bucket):
    stored = bucket.put("a")
    document = b"<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>"
    assert wire.send("PUT", query={"tagging": None}, body=document).outcome == "InvalidRequest"
    assert put_tags(wire, b"<Tagging>").outcome == "MalformedXML"
    assert put_tags(wire, b"<Tagging><TagSet/></Tagging>").outcome == "MalformedXML"
    assert put_tags(wire, document.replace(b">v<", b">*<")).outcome == "InvalidTag"
    assert put_tags(wire, document).outcome == 200
    assert stored.tags == {"k": "v"}


def test_a_bucket_without_tagging(wire, emulator):
    emulator.create_bucket("photos", tagging=False).put("a")
    replies = [wire.send(method, query={"tagging": None}) for method in ("GET", "PUT", "DELETE")]
    assert {reply.status for reply in [*replies, wire.edit({"x-obs-tagging": "k"})]} == {405}


def test_requester_pays(wire, emulator):
    emulator.create_bucket("photos", requester_pays=True).put("a")
    payer = {"x-obs-request-payer": "requester"}
    assert wire.head().outcome == "RequestPayerDenied"
    assert shown(wire.head(payer)) == payer


@pytest.mark.parametrize(
    ("action", "method", "key", "query"),
    [
        ("obs:bucket:ListBucket", "GET", "", {}),
        ("obs:object:GetObject", "HEAD", "a", {}),
        ("obs:object:GetObjectVersion", "HEAD", "a", {"versionId": "null"}),
        ("obs:object:PutObject", "PUT", "a", {}),
        ("obs:object:DeleteObject", "DELETE", "a", {}),
        ("obs:object:ModifyObjectMetaData", "PUT", "a", {"metadata": None}),
        ("obs:object:GetObjectTagging", "GET", "a", {"tagging": None}),
        ("obs:object:PutObjectTagging", "PUT", "a", {"tagging": None}),
        ("obs:object:DeleteObjectTagging", "DELETE", "a", {"tagging": None}),
    ],
)
def test_denied_actions(wire, bucket, emulator, action, method, key, query):
    bucket.put("a")
    assert wire.send(method, key, query).status != 403
    emulator.accounts[ACCESS_KEY].denied = frozenset({action})
    assert wire.send(method, key, query).outcome == "AccessDenied"


def test_tag_count_needs_permission_to_read_tags(wire, bucket, emulator):
    bucket.put("a", tags={"k": "v"})
    assert shown(wire.head()) == {"x-obs-tagging-count": "1"}
    emulator.accounts[ACCESS_KEY].denied = frozenset({"obs:object:GetObjectTagging"})
    assert shown(wire.head()) == {}


def test_custom_domain_is_signed_in_place_of_the_bucket(wire, emulator):
    emulator.create_bucket("photos", custom_domain="cdn.site.test").put("a")
    assert wire.head(domain="cdn.site.test").outcome == 200
    signed_with_name = wire.head({"Host": "cdn.site.test"}, domain="photos")
    assert signed_with_name.outcome == "SignatureDoesNotMatch"


def test_x_obs_date_overrides_date(wire, bucket, emulator):
    bucket.put("a")
    assert wire.head({"Date": "yesterday"}).outcome == "AccessDenied"
    now = wire.head().headers["Date"]
    assert wire.head({"Date": "yesterday", "x-obs-date": now}).outcome == 200


def test_other_dialects_and_operations_are_refused(wire, bucket):
    bucket.put("a")
    assert wire.head({"Authorization": f"AWS {ACCESS_KEY}:x"}).outcome == "InvalidArgument"
    assert wire.send("PUT", query={"acl": None}).outcome == "NotImplemented"


@pytest.mark.parametrize("key", ["/a", "a//b", "../a", "a+b c", "%41", "a\nb"])
def test_path_style_keys_are_not_normalised(wire, bucket, key):
    assert wire.send("PUT", key).status == 200
    assert bucket.keys() == [key]


def test_a_page_holds_at_most_1000_keys(wire, bucket):
    for n in range(1001):
        bucket.put(f"{n:04}")
    page = wire.send("GET", "", {"max-keys": "5000"}).body
    assert page.count(b"<Contents>") == 1000
    assert b"<NextMarker>0999</NextMarker>" in page
