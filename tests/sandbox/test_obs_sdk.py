"""Huawei's own SDK as the outside judge of the emulator."""

import base64
import socket
from datetime import timedelta

import pytest
from obs import ObsClient, PutObjectHeader, SetObjectMetadataHeader, SseCHeader

from objmeta.sandbox.obs import ACCESS_KEY, SECRET_KEY, ObsEmulator

ODD_KEYS = [
    "a b+c~*é/x.png",
    "double//slash",
    "up/../down",
    "./here",
    "/leading",
    "trailing/",
    "100%",
    "%2F",
    "what?#&=;",
    "line\nbreak\r\t\x01",
    "<对象>\"'😀",
]


@pytest.fixture
def emulator():
    return ObsEmulator()


@pytest.fixture
def bucket(emulator):
    return emulator.create_bucket("photos")


@pytest.fixture
def connect(emulator, monkeypatch):
    """Given an IP address the SDK speaks S3's dialect, so give it a name for the loopback."""
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: resolve("127.0.0.1", *rest))
    with emulator.serve() as endpoint:
        server = endpoint.replace("127.0.0.1", "obs.test")
        yield lambda access_key=ACCESS_KEY, secret_key=SECRET_KEY, **options: ObsClient(
            access_key, secret_key, server=server, max_retry_count=0, **options
        )
    signed = [seen for seen in emulator.requests if "apiversion" not in seen.query]
    assert {seen.headers["authorization"].split()[0] for seen in signed} == {"OBS"}


@pytest.fixture
def sdk(connect):
    return connect()


def failure(reply):
    return reply.status, reply.errorCode


def list_all(sdk, **options):
    pages, marker = [], None
    while True:
        page = sdk.listObjects("photos", marker=marker, encoding_type="url", **options).body
        pages.append([c.key for c in page.contents] + [p.prefix for p in page.commonPrefixs])
        if not page.is_truncated:
            return pages
        marker = page.next_marker


def test_upload_head_download_and_delete(sdk, bucket):
    headers = PutObjectHeader(contentType="text/plain", storageClass="WARM")
    put = sdk.putContent("photos", "a", "hello", metadata={"Owner": "Ann"}, headers=headers)
    assert put.body.etag == '"5d41402abc4b2a76b9719d911017c592"'
    assert bucket.get("a").metadata == {"owner": "Ann"}

    head = sdk.getObjectMetadata("photos", "a")
    assert (head.body.contentType, head.body.contentLength) == ("text/plain", 5)
    assert (head.body.storageClass, head.body.etag) == ("WARM", put.body.etag)
    assert ("owner", "Ann") in head.header
    assert sdk.getObject("photos", "a", loadStreamInMemory=True).body.buffer == b"hello"

    assert sdk.deleteObject("photos", "a").status == 204
    assert failure(sdk.getObject("photos", "a")) == (404, "NoSuchKey")


def test_head_bucket(sdk, bucket):
    assert sdk.headBucket("photos").status == 200
    assert sdk.headBucket("absent").status == 404


def test_bucket_name_with_dots(sdk, emulator):
    emulator.create_bucket("www")
    emulator.create_bucket("www.site").put("a")
    assert sdk.getObjectMetadata("www.site", "a").status == 200


def test_odd_keys_survive_upload_and_paged_listing(sdk, bucket, emulator):
    for key in ODD_KEYS:
        assert sdk.putContent("photos", key, "x").status == 200
    assert bucket.keys() == sorted(ODD_KEYS)
    emulator.page_size = 1
    assert list_all(sdk) == [[key] for key in sorted(ODD_KEYS)]


def test_listing_by_prefix_and_delimiter(sdk, bucket):
    for key in ["a", "d/1", "d/e/1", "d/e/2", "d/f/1", "d/g", "e"]:
        bucket.put(key)
    assert list_all(sdk, prefix="d/e") == [["d/e/1", "d/e/2"]]
    assert list_all(sdk, prefix="d/", delimiter="/", max_keys=2) == [
        ["d/1", "d/e/"],
        ["d/g", "d/f/"],
    ]


def test_listing_describes_each_object(sdk, bucket):
    stored = bucket.put(
        "a", b"abc", storage_class="WARM", extra_headers={"x-obs-next-append-position": "3"}
    )
    (entry,) = sdk.listObjects("photos").body.contents
    assert (entry.etag, entry.size, entry.storageClass) == (f'"{stored.etag}"', 3, "WARM")
    assert entry.isAppendable


def test_replace_new_merges(sdk, bucket):
    stored = bucket.put("a", headers={"content-type": "image/png"}, metadata={"old": "1"})
    headers = SetObjectMetadataHeader(contentEncoding="gzip", storageClass="WARM", location="/b")
    assert sdk.setObjectMetadata("photos", "a", {"new": "2"}, headers).status == 200
    assert stored.headers == {
        "content-type": "image/png",
        "content-encoding": "gzip",
        "x-obs-website-redirect-location": "/b",
    }
    assert (stored.metadata, stored.storage_class) == ({"old": "1", "new": "2"}, "WARM")


def test_replace_drops_what_is_not_sent_and_keeps_the_class(sdk, bucket):
    stored = bucket.put("a", headers={"content-type": "image/png"}, metadata={"old": "1"})
    headers = SetObjectMetadataHeader(True, cacheControl="no-cache", storageClass="WARM")
    assert sdk.setObjectMetadata("photos", "a", {"new": "2"}, headers).status == 200
    assert stored.headers == {"cache-control": "no-cache"}
    assert (stored.metadata, stored.storage_class) == ({"new": "2"}, "STANDARD")


def test_tags(sdk, bucket):
    bucket.put("a")
    tags = {"team": "a & b", "blank": ""}
    assert sdk.setObjectTagging("photos", "a", tags).status == 200
    assert {t.key: t.value for t in sdk.getObjectTagging("photos", "a").body.tags} == tags
    assert ("tagging-count", "2") in sdk.getObjectMetadata("photos", "a").header
    assert sdk.deleteObjectTagging("photos", "a").status == 204
    assert failure(sdk.getObjectTagging("photos", "a")) == (404, "NoSuchTagSet")


def test_versions_and_delete_markers(sdk, emulator):
    bucket = emulator.create_bucket("photos", versioned=True)
    old, new = (sdk.putContent("photos", "a", body).body.versionId for body in ("1", "22"))
    assert sdk.getObjectMetadata("photos", "a").body.versionId == new
    assert sdk.getObjectMetadata("photos", "a", old).body.contentLength == 1
    assert sdk.setObjectMetadata("photos", "a", {"k": "v"}, versionId=new).status == 200
    assert sdk.setObjectMetadata("photos", "a", {"k": "v"}, versionId=old).status == 400
    assert sdk.setObjectTagging("photos", "a", {"k": "v"}, old).status == 200
    assert (bucket.get("a", old).tags, bucket.get("a").tags) == ({"k": "v"}, {})
    assert failure(sdk.getObjectTagging("photos", "a", "0" * 32)) == (404, "NoSuchVersion")

    marker = sdk.deleteObject("photos", "a").body
    assert marker.deleteMarker
    assert sdk.getObjectMetadata("photos", "a").status == 404
    assert sdk.getObjectMetadata("photos", "a", marker.versionId).status == 405
    assert list_all(sdk) == [[]]
    sdk.deleteObject("photos", "a", marker.versionId)
    assert list_all(sdk) == [["a"]]


def test_sse_c(sdk, bucket):
    right, wrong = (SseCHeader.getInstance(letter * 32) for letter in "rw")
    sdk.putContent("photos", "a", "x", headers=PutObjectHeader(sseHeader=right))
    assert bucket.get("a").sse_c_key == b"r" * 32
    heads = [sdk.getObjectMetadata("photos", "a", sseHeader=key) for key in (right, wrong, None)]
    assert [head.status for head in heads] == [200, 403, 400]
    assert heads[0].body.sseC == "AES256"


def test_cors(sdk, emulator):
    emulator.create_bucket("photos", cors_origins=["https://*.site.test"]).put("a")
    allowed = sdk.getObjectMetadata(
        "photos", "a", origin="https://www.site.test", requestHeaders="range"
    )
    assert ("access-control-allow-origin", "https://www.site.test") in allowed.header
    assert ("access-control-allow-headers", "range") in allowed.header
    other = sdk.getObjectMetadata("photos", "a", origin="https://other.test")
    assert "access-control-allow-origin" not in dict(other.header)


def test_content_md5_is_checked(sdk, bucket):
    headers = PutObjectHeader(md5=base64.b64encode(bytes(16)).decode())
    assert failure(sdk.putContent("photos", "a", "x", headers=headers)) == (400, "BadDigest")
    assert bucket.keys() == []


def test_wrong_credentials(connect, bucket):
    refused = connect(secret_key="wrong").listObjects("photos")
    assert failure(refused) == (403, "SignatureDoesNotMatch")
    assert len(refused.requestId) == 32
    assert failure(connect("nobody").listObjects("photos")) == (403, "InvalidAccessKeyId")


def test_security_token(connect, bucket, emulator):
    emulator.accounts[ACCESS_KEY].token = "fresh"
    replies = [connect(security_token=t).listObjects("photos") for t in ("fresh", "stale", None)]
    assert [reply.status for reply in replies] == [200, 403, 403]


@pytest.mark.parametrize(
    ("minutes", "code"), [(14, None), (16, "RequestTimeTooSkewed"), (-16, "RequestTimeTooSkewed")]
)
def test_clock_skew(sdk, bucket, emulator, minutes, code):
    emulator.clock_skew = timedelta(minutes=minutes)
    assert sdk.listObjects("photos").errorCode == code
