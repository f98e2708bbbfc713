import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.controller.notifications.bodies import TooLargeError, UnreadableError, read_notice
from objmeta.policy.models import Bucket
from tests.support.notifications import record

KEY, FORM = "dir/a b+c%20ü&?.txt", "dir%2Fa+b%2Bc%2520%C3%BC%26%3F.txt"
SUBJECT = {"bucket": {"name": "bucket"}, "object": {"key": FORM}}
GRID = {
    "specversion": "1.0",
    "source": "HC.OBS.DWR",
    "type": "OBS:DWR:ObjectCreated:PUT",
    "subject": FORM,
    "data": {"eventName": "ObjectCreated:Put", "obs": SUBJECT},
}
BRIDGE = {"source": "aws.s3", "detail-type": "Object Created", "detail": SUBJECT}


def by_sns(event):
    return {"Type": "Notification", "Message": json.dumps(event)}


def keys_in(document, provider="s3", name="bucket"):
    body = document if isinstance(document, bytes) else json.dumps(document).encode()
    return read_notice(body, Bucket(provider=provider, name=name)).keys


KNOWN = {
    "AWS": (record(FORM), [KEY]),
    "MinIO": (record(FORM, "minio:s3", "s3:ObjectCreated:Copy") | {"Key": f"bucket/{KEY}"}, [KEY]),
    "Ceph": (record(KEY, "ceph:s3"), [KEY]),
    "an unknown sender": (record(FORM, "other"), [FORM, KEY]),
    "tags": (record("a", name="ObjectTagging:Delete"), ["a"]),
    "EventBridge": (BRIDGE, [FORM, KEY]),
    "EventGrid": (GRID, [FORM, KEY]),
    "EventGrid, in a batch": ({"events": [GRID, GRID]}, [FORM, KEY]),
    "EventGrid, in a list": ([GRID], [FORM, KEY]),
    "EventGrid, with data as text": (GRID | {"data": json.dumps(GRID["data"])}, [FORM, KEY]),
    "EventGrid, with only a subject": (GRID | {"data": {}}, [FORM, KEY]),
    "a pipeline": ({"keys": [KEY, FORM, KEY]}, [KEY, FORM]),
    "a reading that is not UTF-8": (record("100%ff", "other"), ["100%ff"]),
    "a deletion": (record("a", name="ObjectRemoved:Delete"), []),
    "a deletion by EventBridge": (BRIDGE | {"detail-type": "Object Deleted"}, []),
    "a deletion by EventGrid": (GRID | {"type": "OBS:DWR:ObjectRemoved:Delete", "data": {}}, []),
    "our own read": (record("a", "minio:s3", "s3:ObjectAccessed:Head"), []),
    "another bucket": (record("a", bucket="other"), []),
    "a test": ({"Service": "Amazon S3", "Event": "s3:TestEvent", "Bucket": "bucket"}, []),
}


@pytest.mark.parametrize("name", KNOWN)
def test_each_senders_body_bare_and_wrapped(name):
    document, keys = KNOWN[name]
    assert keys_in(document) == keys
    assert keys_in(by_sns(document)) == keys
    assert keys_in({"type": "Notification", "message": json.dumps(document)}) == keys


def test_obs_gets_both_readings_and_a_ceph_tenant_is_no_other_bucket():
    assert keys_in(record(FORM), "obs") == [FORM, KEY]
    assert keys_in(record("a", "ceph:s3"), name="tenant:bucket") == ["a"]


@pytest.mark.parametrize(
    ("document", "error", "words"),
    [
        (b"", UnreadableError, "not JSON"),
        (b"[" * 100_000, UnreadableError, "not JSON"),
        (b"9" * 100_000, UnreadableError, "not JSON"),
        ({"key": "a"}, UnreadableError, "no known event"),
        ({"keys": "a"}, UnreadableError, "no known event"),
        ({"keys": ["a", 1]}, UnreadableError, r"keys\[1\] is not text"),
        ({"keys": [""]}, UnreadableError, "is empty"),
        ({"keys": ["\ud800"]}, UnreadableError, "not UTF-8"),
        ({"keys": ["é" * 513]}, UnreadableError, "longer than"),
        ({"Records": [{}]}, UnreadableError, "no object key"),
        ([[[[[[[[]]]]]]]], UnreadableError, "wrapped"),
        ({"keys": ["a"] * 10_001}, TooLargeError, "10,000 keys"),
        (b" " * (2**20 + 1), TooLargeError, "1 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(document, error, words):
    with pytest.raises(error, match=words):
        keys_in(document)


_ANY_TEXT = st.text(st.characters(exclude_categories=()), max_size=8)
_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | _ANY_TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_ANY_TEXT, inner, max_size=3),
    max_leaves=4,
)


def _mutated(draw, document):
    if isinstance(document, dict | list) and document and draw(st.integers(0, 5)):
        places = list(document) if isinstance(document, dict) else range(len(document))
        place, copy = draw(st.sampled_from(places)), document.copy()
        copy[place] = _mutated(draw, document[place])
        return copy
    return draw(_JSON | st.sampled_from([each for each, _ in KNOWN.values()]))


@st.composite
def damaged_bodies(draw):
    document = _mutated(draw, draw(st.sampled_from([each for each, _ in KNOWN.values()])))
    body = json.dumps(by_sns(document) if draw(st.booleans()) else document).encode()
    if draw(st.integers(0, 3)):
        return body
    cut = draw(st.integers(0, len(body)))
    return body[:cut] + draw(st.binary(max_size=3)) + body[cut + draw(st.integers(0, 3)) :]


@settings(max_examples=1500)
@given(damaged_bodies(), st.sampled_from(["s3", "obs"]))
def test_a_damaged_body_is_refused_or_gives_keys_that_can_be_sent(body, provider):
    with contextlib.suppress(UnreadableError):
        assert all(0 < len(key.encode()) <= 1024 for key in keys_in(body, provider))
