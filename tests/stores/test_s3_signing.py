import hashlib
from unittest import mock

from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.stores.http.session import encode_path, encode_query
from objmeta.stores.s3.signing import S3Auth

VALUES = st.text('ab, \t:"é漢', max_size=8)
NAMES = st.sampled_from(["content-type", "if-match", "range", "x-amz-copy-source"])
NAMES |= st.text("ab-_.1", min_size=1, max_size=4).map("x-amz-meta-{}".format)
PARAMETERS = st.sampled_from(["acl", "list-type", "list", "prefix", "start-after", "versionId"])


@settings(max_examples=400)
@given(
    st.sampled_from(["GET", "HEAD", "PUT", "POST", "DELETE"]),
    st.sampled_from(["bucket.s3.test", "127.0.0.1:9000", "[::1]:9000"]),
    st.text() | st.sampled_from(["a/../b", "//a", "."]),
    st.dictionaries(PARAMETERS, st.none() | st.text()),
    st.dictionaries(NAMES, VALUES),
    st.binary(max_size=4),
    st.sampled_from([None, "to/ken=="]),
    st.lists(st.integers(1_700_000_000, 1_900_000_000), min_size=2, max_size=2),
    st.booleans(),
)
def test_our_signature_equals_botocores(
    method, host, key, query, headers, body, token, moments, is_queue
):
    service, judge = ("sqs", SigV4Auth) if is_queue else ("s3", S3SigV4Auth)
    target = "/" if is_queue else f"/{encode_path(key)}{encode_query(query)}"
    ours = S3Auth("AK", "secret", token, "eu-west-1", service)
    for moment in moments:  # The second must not use the first day's key.
        with mock.patch("time.time", return_value=moment):
            ours.sign(method, host, target, sent := dict(headers), body)

    proof = sent.pop("authorization")
    assert sent["x-amz-content-sha256"] == hashlib.sha256(body).hexdigest()
    assert sent.get("x-amz-security-token") == token
    request = AWSRequest(method, f"http://{host}{target}", sent, body)
    request.context["timestamp"] = sent["x-amz-date"]
    signer = judge(Credentials("AK", "secret", token), service, "eu-west-1")
    text = signer.string_to_sign(request, signer.canonical_request(request))
    assert proof == (
        f"AWS4-HMAC-SHA256 Credential={signer.scope(request)}, "
        f"SignedHeaders={signer.signed_headers(signer.headers_to_sign(request))}, "
        f"Signature={signer.signature(text, request)}"
    )
