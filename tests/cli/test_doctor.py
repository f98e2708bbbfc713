import contextlib
from datetime import timedelta

import pytest
from swiftclient import ClientException

from objmeta.sandbox.obs import SECRET_KEY, Quirks
from tests.servers.processes import reserved_port
from tests.support import faults
from tests.support.buckets import S3Bucket, SwiftBucket
from tests.support.cli import json_lines, with_manifests
from tests.support.obs import OBS_ENV
from tests.support.waiting import eventually


def doctor(policy, *arguments, env=OBS_ENV):
    result = with_manifests("doctor", policy, args=["-o", "json", *arguments], env=env)
    assert not result.stderr
    return result.returncode, json_lines(result)[:-1]


def graded(checks, status):
    return {check["check"] for check in checks if check["status"] == status}


def test_without_write_it_only_reads(obs):
    obs.bucket.put("confidential.txt")
    status, checks = doctor(obs.policy())
    assert (status, obs.emulator.writes) == (0, [])
    assert graded(checks, "ok") >= {
        "name",
        "clock",
        "credentials",
        "rights",
        "server",
        "versioning",
    }


@pytest.mark.parametrize("versioned", [False, True])
def test_with_write_it_tries_each_call_and_leaves_nothing(obs, versioned):
    obs.bucket.versioned, obs.emulator.quirks = versioned, Quirks(edit_makes_version=True)
    obs.bucket.put("confidential/report.txt")
    before = obs.snapshot()
    status, checks = doctor(obs.policy(), "--write")
    assert status == 0, checks
    assert graded(checks, "ok") >= {"set tags", "remove a header", "move to WARM"}
    written = {seen.key for seen in obs.emulator.writes}
    assert (obs.snapshot(), list(filter(obs.bucket.find_version, written))) == (before, [])
    assert "confidential" not in str(checks)
    assert SECRET_KEY not in str(checks)


@pytest.mark.parametrize(
    ("quirk", "question"),
    [
        ("replace_new_drops_custom", "REPLACE_NEW keeps other custom keys"),
        ("replace_new_drops_custom_when_none_sent", "REPLACE_NEW with no custom key"),
        ("replace_keeps_standard_headers", "REPLACE keeps a standard header"),
        ("default_content_type", "an object without a type"),
        ("replace_drops_tags", "REPLACE keeps tags"),
        ("replace_drops_expiry", "REPLACE keeps an object's own expiry"),
        ("edit_makes_version", "an edit makes a new version"),
        ("forces_attachment", "HEAD shows the stored Content-Disposition"),
        ("edit_honours_if_match", "an edit obeys If-Match"),
        ("edit_touches_last_modified", "an edit moves Last-Modified"),
    ],
)
def test_it_answers_what_obs_leaves_open(obs, quirk, question):
    obs.bucket.versioned, answers = True, set()
    for is_on in (False, True):
        obs.emulator.quirks = Quirks(**{quirk: is_on})
        messages = [check["message"] for check in doctor(obs.policy(), "--write")[1]]
        answers |= {text.rpartition(": ")[2] for text in messages if text.startswith(question)}
    assert answers == {"yes", "no"}


def test_it_makes_nothing_that_it_could_not_delete(obs):
    obs.deny("obs:object:DeleteObject")
    status, checks = doctor(obs.policy(), "--write")
    assert (status, graded(checks, "limit"), obs.sent("PUT")) == (1, {"scratch"}, [])


def test_a_store_that_loses_a_field_cannot_work(obs):
    careless = faults.careless_writes(obs)
    obs.emulator.intercept = faults.when(lambda request: "metadata" in request.query, careless)
    status, checks = doctor(obs.policy(), "--write")
    assert (status, graded(checks, "fail"), obs.snapshot()) == (2, {"change a header"}, {})


@pytest.mark.parametrize(
    "failing", ["name", "clock", "credentials", "bucket", "rights", "change a header"]
)
def test_it_names_what_cannot_work(obs, failing):
    obs.bucket.put("k")
    obs.emulator.clock_skew = timedelta(hours=failing == "clock")
    obs.deny(
        {
            "rights": "obs:object:GetObject",
            "change a header": "obs:object:ModifyObjectMetaData",
        }.get(failing)
    )
    env = OBS_ENV | ({"OBS_SECRET_ACCESS_KEY": "wrong"} if failing == "credentials" else {})
    with reserved_port() as closed:
        where = {"name": {"endpoint": f"http://127.0.0.1:{closed}"}, "bucket": {"name": "missing"}}
        status, checks = doctor(obs.policy(bucket=where.get(failing)), "--write", env=env)
    assert (status, graded(checks, "fail")) == (2, {failing})


@pytest.mark.parametrize("headers", [{}, {"x-versions-enabled": "true"}])
def test_on_swift(swift, headers):
    bucket = SwiftBucket(swift, headers=headers)
    status, checks = doctor(bucket.policy(), "--write", env=bucket.env)
    assert status == 0, checks
    assert graded(checks, "ok") >= {"set an expiry", "cancel an expiry", "remove a header"}
    query = "versions" if headers else None
    assert bucket.client.get_container(bucket.name, query_string=query)[1] == []


def test_a_field_that_the_store_lacks_is_a_limit_only_if_the_policy_names_it(swift):
    bucket = S3Bucket(swift)
    status, checks = doctor(bucket.policy(), "--write", env=bucket.env)
    assert (status, "set tags" in graded(checks, "note")) == (0, True), checks
    status, checks = doctor(bucket.policy({"set": {"tags": {"a": "1"}}}), "--write", env=bucket.env)
    assert (status, graded(checks, "limit")) == (1, {"set tags"})


def test_a_store_that_ignores_conditions_works_with_limits(moto):
    bucket = S3Bucket(moto)
    result = with_manifests("doctor", bucket.policy(), args=["--write"], env=bucket.env)
    assert result.returncode == 1, result.stdout
    assert "a copy obeys its condition: no" in result.stdout
    assert max(map(len, result.stdout.splitlines())) <= 80


def test_on_swift_an_object_that_has_expired_is_passed_over(swift):
    bucket = SwiftBucket(swift)
    bucket.put("a", headers={"x-delete-after": "1"})
    bucket.put("b")

    def has_expired():
        with contextlib.suppress(ClientException):
            return not bucket.head("a")
        return True

    eventually(has_expired)
    assert [each["name"] for each in bucket.client.get_container(bucket.name)[1]] == ["a", "b"]
    status, checks = doctor(bucket.policy(), env=bucket.env)
    assert (status, "may read an object's metadata" in str(checks)) == (0, True)
