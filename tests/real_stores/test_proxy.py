"""Through a real proxy: forwarded, and tunnelled."""

from contextlib import contextmanager

import pytest

from tests.servers.install import debian_tool
from tests.servers.minio import run_minio
from tests.servers.processes import LOOPBACK, LoggedProcess, reserved_port, scratch_folder
from tests.support.cli import with_manifests
from tests.support.real_buckets import MinioBucket

pytestmark = pytest.mark.real_stores


@contextmanager
def run_tinyproxy():
    with scratch_folder("proxy") as folder, reserved_port() as port:
        settings = f"Listen {LOOPBACK}\nPort {port}\nBasicAuth user secret\nLogLevel Info\n"
        (folder / "config").write_text(settings)
        with LoggedProcess(
            "proxy", [debian_tool("tinyproxy"), "-d", "-c", "config"], folder
        ) as proxy:
            proxy.wait_until(lambda: "Accepting connections" in proxy.log())
            yield proxy, f"{LOOPBACK}:{port}"


@pytest.mark.parametrize(("tls", "method"), [(False, "PUT"), (True, "CONNECT")])
def test_odd_keys_are_fixed_through_tinyproxy(tls, method):
    with run_minio(tls=tls) as minio, run_tinyproxy() as (proxy, address):
        bucket = MinioBucket(minio)
        for key in bucket.odd_keys:
            bucket.put(key, metadata={"build": "1"})
        before = bucket.snapshot()

        def apply(password):
            env = bucket.env | {"ALL_PROXY": f"http://user:{password}@{address}"}
            return with_manifests("apply", bucket.policy(), env=env)

        refused = apply("hunter2")
        assert (refused.returncode, bucket.snapshot()) == (2, before)
        assert "hunter2" not in refused.stderr
        assert apply("secret").returncode == 0
        assert f"): {method} " in proxy.log()
        assert bucket.snapshot() == {
            k: v | {"cache-control": "max-age=60"} for k, v in before.items()
        }
