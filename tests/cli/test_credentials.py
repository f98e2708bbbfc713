"""The CLI finds what the other tools in the same shell would."""

import asyncio
import json
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from datetime import UTC, datetime
from hashlib import sha1
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from objmeta.sandbox.obs import ACCESS_KEY, SECRET_KEY
from tests.support.buckets import S3Bucket, SwiftBucket
from tests.support.cli import OBJMETA, as_yaml, json_lines, with_manifests
from tests.support.identity import PROVIDER, SUBJECT, Issuer, secrets_of, serve_iam
from tests.support.manifests import policy, secret
from tests.support.waiting import eventually

ROLE = "arn:aws:iam::123456789012:role/metadata"


def source_named(policy, env, *others):
    result = with_manifests("doctor", policy, *others, args=["-o", "json"], env=env)
    assert "Traceback" not in result.stderr
    checks = [line for line in json_lines(result) if line.get("check") == "credentials"]
    return checks[-1]["message"] if checks else result.stdout + result.stderr


@pytest.mark.parametrize(
    "names",
    [
        ("HUAWEICLOUD_SDK_AK", "HUAWEICLOUD_SDK_SK"),
        ("HW_ACCESS_KEY", "HW_SECRET_KEY"),
        ("OS_ACCESS_KEY", "OS_SECRET_KEY"),
    ],
)
def test_the_variables_of_huaweis_tools(obs, names):
    env = dict(zip(names, (ACCESS_KEY, SECRET_KEY), strict=True))
    assert source_named(obs.policy(), env) == f"accepted, from the variable {names[0]}"


def test_a_secret_comes_first_and_then_our_own_variables(obs):
    theirs = {"HW_ACCESS_KEY": "a", "HW_SECRET_KEY": "b"}
    assert source_named(obs.policy(), theirs | obs.env) == "accepted, from the environment"
    assert source_named(obs.policy(), theirs, secret(obs.env)) == "accepted, from the Secret keys"


def test_an_id_token_file_is_read_again_for_each_renewal(obs, tmp_path):
    issuer, file = Issuer(), tmp_path / "token"
    file.write_text(issuer.token() + "\n")
    obs.fill(50)
    identity = {"identity": {"serviceAccountName": "web", "identityProvider": "the-clusters"}}
    policy = obs.policy(bucket=identity, limits={"requestsPerSecond": 15})
    (tmp_path / "policy.yaml").write_text(as_yaml(policy))
    env = {"HUAWEICLOUD_SDK_ID_TOKEN_FILE": str(file), "HUAWEICLOUD_SDK_IDP_ID": PROVIDER}
    assert "HUAWEICLOUD_SDK_IAM_ENDPOINT" in source_named(policy, env)
    with serve_iam(obs, issuer.url, issuer.keys, {SUBJECT}) as iam:
        iam.longest_life, env["HUAWEICLOUD_SDK_IAM_ENDPOINT"] = 8, iam.url
        command = [OBJMETA, "apply", "-f", tmp_path / "policy.yaml"]
        with subprocess.Popen(command, env=os.environ | env, stdout=subprocess.PIPE) as run:
            eventually(lambda: obs.emulator.writes)
            (newer := tmp_path / "newer").write_text(second := issuer.token(jti="2"))
            newer.replace(file)
            assert run.communicate()[0].endswith(b"50 objects: 50 corrected\n")
        assert second in secrets_of(iam)
    assert {seen.status for seen in obs.emulator.requests} == {200}


@pytest.fixture
def aws(moto, tmp_path):
    """Asks `doctor`, with this as ~/.aws/config."""
    bucket = S3Bucket(moto, is_moto=True)

    def run(config, **env):
        (tmp_path / ".aws").mkdir(exist_ok=True)
        (tmp_path / ".aws" / "config").write_text(config)
        usual = {"HOME": str(tmp_path), "AWS_PROFILE": "work", "AWS_ENDPOINT_URL": moto.url}
        return source_named(bucket.policy(), {n: v for n, v in (usual | env).items() if v})

    return run


KEYS = "aws_access_key_id = a\naws_secret_access_key = b\n"


@contextmanager
def recording_server(answer):
    paths = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        do_PUT = do_GET  # noqa: N815

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", paths
        finally:
            server.shutdown()


def test_a_profile_and_a_role_assumed_from_it(aws):
    assert aws(f"[profile work]\n{KEYS}") == "accepted, from the AWS profile work (config-file)"
    assuming = f"[profile base]\n{KEYS}[profile work]\nrole_arn = {ROLE}\nsource_profile = base\n"
    assert aws(assuming) == "accepted, from the AWS profile work (assume-role)"
    assert "does not exist; check AWS_PROFILE" in aws("")


def test_a_web_identity_file(aws, tmp_path):
    (file := tmp_path / "token").write_text(Issuer().token())
    found = aws("", AWS_PROFILE="", AWS_WEB_IDENTITY_TOKEN_FILE=str(file), AWS_ROLE_ARN=ROLE)
    assert found == "accepted, from the AWS profile default (assume-role-with-web-identity)"


def test_a_credential_process_whose_output_is_never_shown(aws, tmp_path):
    keys = {"Version": 1, "AccessKeyId": "a", "SecretAccessKey": "hunter2"}
    (helper := tmp_path / "helper.py").write_text(f"print({json.dumps(keys)!r})")
    config = f"[profile work]\ncredential_process = {sys.executable} {helper}\n"
    assert aws(config) == "accepted, from the AWS profile work (custom-process)"
    helper.write_text("raise SystemExit('hunter2')")
    assert "gives no keys" in (message := aws(config))
    assert "hunter2" not in message


def test_single_sign_on(aws, tmp_path):
    start = "https://sso.example.com/start"
    config = f"[profile work]\nsso_start_url = {start}\nsso_region = eu-west-1\n"
    config += "sso_account_id = 123456789012\nsso_role_name = metadata\n"
    assert "run aws sso login" in aws(config)
    (cache := tmp_path / ".aws" / "sso" / "cache").mkdir(parents=True)
    session = {"accessToken": "t", "expiresAt": "2099-01-01T00:00:00Z"}
    (cache / f"{sha1(start.encode()).hexdigest()}.json").write_text(json.dumps(session))
    expiry = int(datetime(2099, 1, 1, tzinfo=UTC).timestamp() * 1000)
    keys = {"accessKeyId": "a", "secretAccessKey": "b", "sessionToken": "c", "expiration": expiry}
    with recording_server({"roleCredentials": keys}) as (url, _):
        assert aws(config, AWS_ENDPOINT_URL_SSO=url) == "accepted, from the AWS profile work (sso)"


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ("", "gives no keys"),
        (f"role_arn = {ROLE}\ncredential_source = Ec2InstanceMetadata", "no metadata service"),
        (f"role_arn = {ROLE}\ncredential_source = EcsContainer", "no metadata service"),
        (f"{KEYS}role_arn = {ROLE}\nsource_profile = work\ndefaults_mode = auto", "accepted"),
    ],
    ids=["nothing", "instance", "container", "auto"],
)
def test_no_metadata_service_is_asked(aws, config, words):
    with recording_server({}) as (url, paths):
        services = {"AWS_EC2_METADATA_SERVICE_ENDPOINT": url, "AWS_EC2_METADATA_DISABLED": "false"}
        services["AWS_CONTAINER_CREDENTIALS_FULL_URI"] = url
        assert words in aws(f"[profile work]\n{config}\n", **services)
    assert paths == []


def test_clouds_yaml_with_a_token_and_its_faults(swift, tmp_path):
    bucket, file = SwiftBucket(swift), tmp_path / ".config" / "openstack" / "clouds.yaml"
    url, token = bucket.client.get_auth()
    file.parent.mkdir(parents=True)
    env = {"HOME": str(tmp_path), "OS_CLOUD": "mine"}
    cloud = {"auth": {"token": token}, "object_store_endpoint_override": url}
    file.write_text(as_yaml({"clouds": {"mine": cloud}}))
    assert source_named(bucket.policy(), env) == f"accepted, from the cloud mine of {file}"
    assert "has no cloud other" in source_named(bucket.policy(), env | {"OS_CLOUD": "other"})
    file.write_text("clouds:\n  mine: {password: hunter2: }: [\n")
    assert f"{file}:2: is not valid YAML" in (message := source_named(bucket.policy(), env))
    assert "hunter2" not in message


def test_clouds_yaml_with_regions_a_default_domain_and_another_log_in(tmp_path):
    asked = []

    async def keystone(request):
        asked.append((request.path, await request.json()))
        return web.Response(status=401)

    async def log_in(**settings):
        async with RawTestServer(keystone) as server:
            auth = {"auth_url": f"{server.make_url('/')}{{region_name}}/v3", "password": "hunter2"}
            auth |= {"username": "me", "project_name": "web"}
            (tmp_path / "clouds.yaml").write_text(
                as_yaml({"clouds": {"c": {"auth": auth, **settings}}})
            )
            env = {"OS_CLIENT_CONFIG_FILE": str(tmp_path / "clouds.yaml"), "OS_CLOUD": "c"}
            on_swift = policy({"provider": "swift", "name": "c"})
            return (await asyncio.to_thread(with_manifests, "plan", on_swift, env=env)).stderr

    assert "set OS_REGION_NAME" in asyncio.run(log_in())
    assert "auth_type" in asyncio.run(log_in(regions=["one"], auth_type="v3oidcpassword"))
    assert asked == []
    first = {"name": "one", "values": {"default_domain_name": "corp"}}
    asyncio.run(log_in(regions=[first, "two"], auth_type="v3password"))
    assert asked[0][0] == "/one/v3/auth/tokens"
    assert asked[0][1]["auth"]["scope"]["project"]["domain"] == {"name": "corp"}


def test_a_profile_of_aws_login_says_what_to_install(aws, tmp_path):
    (tmp_path / "awscrt.py").write_text("raise ImportError")
    config = "[profile work]\nlogin_session = arn:aws:iam::123456789012:user/me\n"
    assert "pip install 'botocore[crt]'" in aws(config, PYTHONPATH=str(tmp_path))
