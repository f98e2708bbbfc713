import hmac

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obs.auth import Authentication
from obs.convertor import Adapter

from objmeta.stores.http.session import encode_path, encode_query
from objmeta.stores.obs.signing import ObsAuth, signature

PUBLISHED = [
    (b"content-md5", b"abc"),
    (b"content-type", b"text/plain"),
    (b"date", b"Mon, 15 Aug 2022 16:50:12 GMT"),
]


# From the test suite of Apache OpenDAL's reqsign, which credits Huawei's signature tool.
@pytest.mark.parametrize(
    ("resource", "expected"),
    [
        (b"/bucket/object.txt", "9gUZ4ol2W19LyYcc92Bu3U0V09E="),
        (b"/bucket/object.txt?name=hello", "EaTKiO1Qh5KFUvWAVvbCNGktJUY="),
        (b"/bucket/?name=hello", "9OdOsf8PRdhGhpkp7IIbKE0kRvA="),
    ],
)
def test_published_vectors(resource, expected):
    assert signature(hmac.new(b"123456", digestmod="sha1"), "GET", PUBLISHED, resource) == expected


def test_a_vector_from_the_sdk():
    headers = [
        (b"X-Obs-Security-Token", b"tok"),
        (b"x-obs-metadata-directive", b"REPLACE_NEW"),
        (b"x-obs-meta-k", b"v"),
        (b"x-obs-date", b"Mon, 21 Dec 2026 00:00:00 GMT"),
        (b"content-type", b"image/png"),
    ]
    resource = f"/bkt/{encode_path('a b+c~*é/x.png')}?metadata&versionId=v1".encode()
    assert (
        signature(hmac.new(b"example-secret", digestmod="sha1"), "PUT", headers, resource)
        == "AIaPdhdee5SU8NmViSX/dhoAj9Y="
    )


VALUES = (
    st.text(st.characters(min_codepoint=32, max_codepoint=126), min_size=1)
    .map(str.strip)
    .filter(bool)
)
HEADER_NAMES = st.sampled_from(
    ["content-type", "content-md5", "cache-control", "x-obs-storage-class", "x-obs-tagging"]
) | st.text("ab-_.1", min_size=1, max_size=4).map("x-obs-meta-{}".format)
QUERIES = st.fixed_dictionaries(
    {},
    optional={"metadata": st.none(), "tagging": st.none(), "versionId": VALUES, "marker": VALUES},
)


@given(
    st.sampled_from(["GET", "HEAD", "PUT", "DELETE"]),
    st.text(),
    QUERIES,
    st.dictionaries(HEADER_NAMES, VALUES),
    st.none() | VALUES,
)
def test_our_signature_equals_the_sdks(method, key, query, headers, token):
    target = f"/{encode_path(key)}{encode_query(query)}".encode()
    request = httpx.Request(
        method, "http://bucket.obs.test", headers=headers, extensions={"target": target}
    )
    signed = next(ObsAuth("AK", "secret", token, root="/bucket").auth_flow(request))

    judge = Authentication("AK", "secret", False, Adapter("obs"), "obs.test", False)
    expected = judge.doAuth(method, "bucket", key, query, dict(signed.headers))
    assert signed.headers["authorization"] == expected["Authorization"]
