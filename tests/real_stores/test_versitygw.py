"""versitygw's copy deletes an object's custom keys before it stores the new ones.

On ext4, all extended attributes of a file share one block. Where the new keys do not fit, the
copy answers 500, and the old keys are gone.
"""

import pytest

from tests.support.cli import json_lines, with_manifests
from tests.support.real_buckets import VersityBucket

pytestmark = pytest.mark.real_stores

TAGS = "&".join(f"tag{number}={'t' * 216}" for number in range(10))
KEYS = {f"key{number}": "k" * 216 for number in range(5)}
TOO_MUCH = {"set": {"metadata": {"more": "m" * 800}}}


@pytest.fixture
def bucket(versitygw):
    bucket = VersityBucket(versitygw)
    for number in range(20):
        bucket.upload(f"k{number:02}", b"content", Metadata=KEYS, Tagging=TAGS)
    return bucket


def apply(bucket, rule, **spec):
    result = with_manifests(
        "apply", bucket.policy(rule, **spec), args=["-o", "json"], env=bucket.env
    )
    return result.returncode, [line for line in json_lines(result) if "key" in line]


def test_the_twin_loses_its_keys_and_no_real_object_does(bucket):
    before = bucket.snapshot()
    code, lines = apply(bucket, TOO_MUCH)
    assert (code, [line["reason"] for line in lines]) == (1, ["UnsafeStore"] * 20)
    assert bucket.snapshot() == before


def test_without_a_twin_the_keys_of_one_object_are_put_back(bucket):
    before = bucket.snapshot()
    code, lines = apply(bucket, TOO_MUCH, rehearse=False)
    (lost,) = (line for line in lines if line["reason"] == "FieldLost")
    assert code != 0
    assert lost["message"].endswith(f"put back: {', '.join(f'metadata.{key}' for key in KEYS)}")
    assert bucket.snapshot() == before


def test_an_edit_that_fits_is_made(bucket):
    before = bucket.snapshot()
    assert apply(bucket, {"set": {"metadata": {"more": "m"}}})[0] == 0
    assert bucket.snapshot() == {key: was | {"x-amz-meta-more": "m"} for key, was in before.items()}
