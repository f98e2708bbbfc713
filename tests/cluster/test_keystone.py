"""Log-ins against a real Keystone, with a real Swift behind it."""

import asyncio

import pytest

from objmeta.stores.errors import BucketError, CredentialsError
from tests.servers.keystone import run_keystone
from tests.servers.swift import run_swift
from tests.support.buckets import SwiftBucket
from tests.support.cli import as_yaml, with_manifests
from tests.support.engine import claim_of, open_runtime, run_claim, run_pass
from tests.support.manifests import counts
from tests.support.relay import relay

REGION = {"region": "RegionOne"}


@pytest.fixture(scope="module")
def keystone():
    with run_keystone() as server:
        yield server


@pytest.fixture(scope="module")
def swift(keystone):
    with run_swift(keystone=keystone) as server:
        yield server


@pytest.fixture
def bucket(swift, keystone):
    bucket = SwiftBucket(swift, keystone.password_env)
    bucket.put("k")
    return bucket


async def test_a_password(bucket):
    assert (await run_pass(bucket.policy(bucket=REGION), bucket.env)).counts == counts(corrected=1)
    with pytest.raises(CredentialsError, match="HTTP 401") as refused:
        await run_pass(bucket.policy(bucket=REGION), bucket.env | {"OS_PASSWORD": "hunter2"})
    assert "hunter2" not in refused.value.message


async def test_an_application_credential_with_an_openrcs_other_variables(bucket, keystone):
    others = {
        "OS_REGION_NAME": "RegionOne",
        "OS_INTERFACE": "internal",
        "OS_PROJECT_NAME": "ignored",
    }
    env = keystone.application_credential_env() | others
    env["OS_AUTH_URL"] = env["OS_AUTH_URL"].removesuffix("v3")
    assert (await run_pass(bucket.policy(), env)).counts == counts(corrected=1)
    assert bucket.head("k")["cache-control"] == "max-age=60"


@pytest.mark.parametrize(
    ("where", "reason"),
    [
        ({}, "NoEndpoint"),
        ({"region": "Nowhere"}, "NoEndpoint"),
        ({"region": "Elsewhere"}, "Unreachable"),
    ],
)
async def test_the_region_picks_the_endpoint_and_none_is_guessed(bucket, where, reason):
    with pytest.raises(BucketError) as stopped:
        await run_pass(bucket.policy(bucket=where), bucket.env)
    assert stopped.value.reason == reason


async def test_a_revoked_token_is_renewed_once_for_all_workers(bucket, keystone, swift):
    named = [{"key": f"k{number}"} for number in range(12)]
    for name in named:
        bucket.put(name["key"])
    claim, tokens, logins = (
        claim_of(bucket.policy(selector={"objects": named})),
        [],
        keystone.logins(),
    )

    async def note_token(request, forward):
        tokens.extend(request.headers.getall("x-auth-token", ()))
        return await forward()

    async with relay(swift.url, note_token) as url, open_runtime() as runtime:
        env = bucket.env | {"OS_STORAGE_URL": bucket.client.url.replace(swift.url, url)}
        assert (await run_claim(claim, runtime, env)).counts == counts(corrected=12)
        await run_claim(claim, runtime, env)
        assert keystone.logins() == logins + 1

        await asyncio.to_thread(keystone.revoke, tokens[-1])

        assert (await run_claim(claim, runtime, env)).counts == counts(inSync=12)
    assert (keystone.logins(), len(set(tokens))) == (logins + 2, 2)


def test_clouds_yaml_with_its_password_in_secure_yaml(bucket, tmp_path):
    auth = {name.removeprefix("OS_").lower(): value for name, value in bucket.env.items()}
    secure = {"auth": {"password": auth.pop("password")}}
    (folder := tmp_path / "openstack").mkdir()
    for name, cloud in (("clouds", {"auth": auth, "region_name": "RegionOne"}), ("secure", secure)):
        (folder / f"{name}.yaml").write_text(as_yaml({"clouds": {"mine": cloud}}))
    env = {"XDG_CONFIG_HOME": str(tmp_path), "OS_CLOUD": "mine"}
    assert with_manifests("apply", bucket.policy(), env=env).stdout.endswith("1 corrected\n")
